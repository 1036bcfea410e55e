"""A site's policy is no part of a study, and never travels from the centre to a real site."""

from typing import Annotated, Literal

from pydantic import Field, PositiveInt

from .fields import Names, Settings, is_unused


class Policy(Settings):
    """A Policy limits what a site will send. `docs/privacy.md` gives the reason for each key."""

    columns: Names | None = None
    outcomes: Names | None = None
    min_rows: PositiveInt = 10
    min_patients: PositiveInt = 3
    rows_per_term: Annotated[float, Field(ge=0, allow_inf_nan=False)] = 3
    max_levels: Annotated[int, Field(ge=2, le=10_000)] = 40
    max_rounds: PositiveInt = 50
    min_sites: int = Field(default=3, ge=3, exclude_if=lambda sites: sites == 3)
    min_total: PositiveInt = Field(default=10, exclude_if=lambda patients: patients == 10)
    small_cells: Literal["show", "refuse"] = Field(default="show", exclude_if="show".__eq__)
    trust_secure_sums: bool = Field(default=False, exclude_if=is_unused)
    approval: Literal["required", "none"] | None = Field(default=None, exclude_if=is_unused)

    @property
    def fewest_rows(self) -> int:
        return max(self.min_rows, self.min_patients)

    @property
    def sends_own_estimates(self) -> bool:
        """Any other site sends nothing but masks once it has described its table."""
        return self.trust_secure_sums

    def within_a_secure_sum(self) -> "Policy":
        """Return the policy that applies to summaries which the centre sees only in a total."""
        waived = {"min_rows": self.fewest_rows, "min_patients": 1, "rows_per_term": 0}
        return self.model_copy(update=waived) if self.trust_secure_sums else self

    def max_terms(self, rows: int) -> int | None:
        return int(rows / self.rows_per_term) if self.rows_per_term else None

    def shareable(self, count: int) -> int | None:
        """Return the count, or None if it rests on too few patients."""
        return None if 0 < count < self.min_patients else count
