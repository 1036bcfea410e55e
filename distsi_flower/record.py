"""A run yields a record: the content of `results.json`, or the report that `distsi check` shows.

Numbers are in the columns' own units, and None where absent.
"""

import math
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from distsi_flower.settings.fields import is_absent, is_unused
from distsi_flower.stats.families import FAMILIES
from distsi_flower.study import Study
from distsi_flower.study.lottery import Lottery

UNRELIABLE = "unreliable"
"""This is the status of a term whose corrected numbers are given, but should not be quoted."""

MISLABELLED = "comparison not in the data"
"""This is the status of a term that was fitted, but whose number is not of what its name says."""


class Coefficient(BaseModel):
    """A Coefficient holds one term's estimate. Where it has one, a limit of None is unbounded.

    `column` is the one that the term comes from. Results from release 0.1.0 lack it. Its estimate
    `also_carries` the effects of any aliased terms that copy it.
    """

    term: str
    estimate: float | None
    std_error: float | None
    lower: float | None
    upper: float | None
    p_value: float | None
    selected_by: list[str]
    status: str
    column: str | None = Field(default=None, exclude_if=is_absent)
    also_carries: list[str] = Field(default=[], exclude_if=is_unused)

    @property
    def has_numbers(self) -> bool:
        return self.status in ("ok", UNRELIABLE)

    @property
    def limits(self) -> tuple[float, float]:
        beyond = math.inf if self.has_numbers else math.nan
        return (
            -beyond if self.lower is None else self.lower,
            beyond if self.upper is None else self.upper,
        )


class WindowRecord(BaseModel):
    """A WindowRecord holds one part's estimate and its window, as `results.json` keeps them.

    The `site` is None for the held-out rows. A margin is None at an open end.
    """

    site: str | None
    estimate: float
    sd: float
    below: float | None
    above: float | None


class LawRecord(BaseModel):
    """A LawRecord holds a term's law under `method: robust`, which gives an interval at any level.

    `pooled` is the uncorrected estimate and `sd` its sandwich standard error. `chances` has the
    lower end, upper end and width of each site's chance of its choice, in `sd`s from `pooled`.
    """

    pooled: float
    sd: float
    chances: list[tuple[float | None, float | None, float]]


class ColumnTest(BaseModel):
    """A ColumnTest tests that a column's terms are all zero. `df` counts those with an estimate."""

    column: str
    df: int
    p_value: float | None


class SiteEstimate(BaseModel):
    site: str
    estimate: float
    std_error: float


class SiteEstimates(BaseModel):
    """These are a term's estimates at the sites that can fit it alone. `i_squared` needs two."""

    sites: list[SiteEstimate]
    i_squared: float | None


class Curve(BaseModel):
    """A Curve is a spline's effect at each `x` against `reference`, in the column's own units.

    It is the pooled fit with the sandwich's errors, and so ignores the selection. In an
    interaction, it is the curve where the other column's terms are zero.
    """

    reference: float
    x: list[float]
    estimates: list[float]
    std_errors: list[float]


class ExcludedRows(BaseModel):
    """These are the `rows` that `where` left out at a site, `unknown` of them for want of a value.

    `by_column` counts those that failed each condition, whatever the others. A count is None if it
    is under `min_patients`, and is all the `rows` if so few remain.
    """

    rows: int
    unknown: int | None
    by_column: dict[str, int | None]


class Cell(BaseModel):
    """A Cell has a level's `count` among its `rows`, or their `mean` and `sd` to some `decimals`.

    A level has no count where these rows lack it but the site's policy may have removed it.
    """

    rows: int
    count: int | None = Field(default=None, exclude_if=is_absent)
    mean: float | None = Field(default=None, exclude_if=is_absent)
    sd: float | None = Field(default=None, exclude_if=is_absent)
    decimals: int | None = Field(default=None, exclude_if=is_absent)


class Characteristic(BaseModel):
    """This describes a numeric column or one `level`. `overall` pools the `sites` that gave it."""

    column: str
    level: str | None
    overall: Cell | None
    sites: dict[str, Cell]


class Characteristics(BaseModel):
    """These describe the outcome and the candidates, in the `rows` offered by each site used.

    If the centre saw only totals, they are of no site, but of `total_rows`.
    """

    rows: dict[str, int]
    lines: list[Characteristic]
    has_means: bool
    columns_omitted: int
    total_rows: int | None = Field(default=None, exclude_if=is_absent)


class Baselines(BaseModel):
    """Baselines are the same terms without the correction. Only `method: robust` has `sandwich`.

    Joint selection holds no rows out, so its `splitting` is None.
    """

    naive: list[Coefficient] = []
    splitting: list[Coefficient] | None = []
    sandwich: list[Coefficient] | None = Field(default=None, exclude_if=is_absent)

    def by_name(self) -> dict[str, list[Coefficient]]:
        return {name: rows for name, rows in self if rows is not None}


class SiteRecord(BaseModel):
    """A SiteRecord tells of one site's part in a study.

    `rows_dropped` were incomplete. `rows_offered` were complete and allowed by the site's policy,
    and belong to so many `patients` if the study has `cluster`. Of those, `rows` were used, and
    `rows_selecting` chose terms. A Cox model has the `events` among the rows offered. A count is
    None if it is under `min_patients`, or unknown.

    Where the sums were masked, a site that took part `is_in_totals`, and its `rows` are unknown. If
    it trusts the masks, so are its other counts.
    """

    name: str
    rows: int | None
    rows_dropped: int | None
    min_patients: int | None
    bytes_sent: int
    selects: bool
    masked: list[str]
    has_left_rows_out: bool
    is_in_totals: bool = Field(default=False, exclude_if=is_unused)
    has_moved_rows: bool = Field(default=False, exclude_if=is_unused)
    rows_offered: int | None = Field(default=None, exclude_if=is_absent)
    rows_selecting: int | None = Field(default=None, exclude_if=is_absent)
    patients: int | None = Field(default=None, exclude_if=is_absent)
    events: int | None = Field(default=None, exclude_if=is_absent)
    excluded: ExcludedRows | None = Field(default=None, exclude_if=is_absent)

    @property
    def takes_part(self) -> bool:
        return self.is_in_totals or bool(self.rows)


class RareTerm(BaseModel):
    """A RareTerm is `what` of a `column` rested on too few patients or events in all the sites.

    Rare `levels`, and any that are `unnamed`, have `joined` the level of that name. A `missing`
    indicator, a `curve`, an `interaction` or a whole `column` was left out. Where the `reference`
    was rare, `joined` is the new one. If it singled out patients only together with some
    other terms, it is `among` those. Levels that are much of the reference give their `share`.
    """

    column: str
    what: Literal["levels", "reference", "missing", "curve", "interaction", "column"]
    levels: list[str] = Field(default=[], exclude_if=is_unused)
    unnamed: bool = Field(default=False, exclude_if=is_unused)
    joined: str = Field(default="", exclude_if=is_unused)
    share: float = Field(default=0, exclude_if=is_unused)
    among: list[str] = Field(default=[], exclude_if=is_unused)


class CountedRows(BaseModel):
    """Of the rows `read` at the sites used, some were `excluded`, `incomplete` or `left_out`.

    Each term passed the counts with this `min_total`, and `missing` has each column's empty cells.
    """

    read: int
    excluded: ExcludedRows | None
    incomplete: int
    left_out: int
    missing: dict[str, int]
    min_total: int


class TotalsRecord(BaseModel):
    """Masked sums give these counts over all the sites. `events` are a Cox model's.

    Sites on release 0.2.0 have not `counted` their other rows.
    """

    rows: int
    patients: int
    events: int | None
    counted: CountedRows | None = Field(default=None, exclude_if=is_absent)


class _ResultsFile(BaseModel):
    """A results file names the `release` that computed it. Only 0.1.0 ever wrote one without."""

    format: Literal[1] = 1
    release: str = "0.1.0"


class ResultsRecord(_ResultsFile):
    """This holds a study's results. `knots`, and missing numbers' `fills`, are in their own units.

    The `local_splines` have local terms in place of the usual ones. A Poisson model
    `has_binary_outcome` if no count is above 1. Any other key holds an analysis's numbers.
    """

    model_config = ConfigDict(extra="allow")

    study: Study
    dispersion: float | None
    rounds: int
    warnings: list[str]
    candidate_terms: int
    references: dict[str, str]
    coefficients: list[Coefficient]
    baselines: Baselines
    one_step_baselines: list[str]
    sites: list[SiteRecord]
    tuned_multiplier: float | None = None
    windows: dict[str, list[WindowRecord]] = {}
    tests: list[ColumnTest] | None = Field(default=None, exclude_if=is_absent)
    proportional_hazards: list[ColumnTest] | None = Field(default=None, exclude_if=is_absent)
    totals: TotalsRecord | None = Field(default=None, exclude_if=is_absent)
    rare_terms: list[RareTerm] = Field(default=[], exclude_if=is_unused)
    joint_dispersion: float | None = Field(default=None, exclude_if=is_absent)
    knots: dict[str, list[float]] = Field(default={}, exclude_if=is_unused)
    local_splines: list[str] = Field(default=[], exclude_if=is_unused)
    has_binary_outcome: bool = Field(default=False, exclude_if=is_unused)
    fills: dict[str, float] = Field(default={}, exclude_if=is_unused)
    curves: dict[str, Curve] = Field(default={}, exclude_if=is_unused)
    site_estimates: dict[str, SiteEstimates] | None = Field(default=None, exclude_if=is_absent)
    characteristics: Characteristics | None = Field(default=None, exclude_if=is_absent)
    laws: dict[str, LawRecord] | None = Field(default=None, exclude_if=is_absent)

    @property
    def ratio(self) -> str | None:
        """This names the exponential of a coefficient, if reports show that in its place."""
        if self.has_binary_outcome and not (self.study.offset or self.study.exposure):
            return "risk ratio"
        return FAMILIES[self.study.family].ratio

    @property
    def rows_used(self) -> int:
        return self.totals.rows if self.totals else sum(site.rows or 0 for site in self.sites)


class SiteCounts(BaseModel):
    """These counts are from a site's description, and are empty if it sent none.

    `missing` counts rows by column, and `filled` counts the cells that are indicated.
    """

    rows: int | None = None
    rows_dropped: int | None = None
    min_patients: int | None = None
    patients: int | None = None
    events: int | None = None
    excluded: ExcludedRows | None = None
    missing: dict[str, int] = {}
    filled: dict[str, int] = {}
    keeps_counts: bool = False


class SiteCheck(SiteCounts):
    """A run would lack this site if it `sits_out`. `outlook` says what else its guards may cost."""

    name: str
    sits_out: bool
    outlook: list[str]
    small_cells: list[str] = []


class CheckReport(BaseModel):
    """A CheckReport holds what `distsi check` found. A `problem` would stop the study.

    `uneven_levels` gives the sites that lack each level. `criteria` words `where`, by column.
    Only a check of the user's own files has the `totals` of masked counts, the sites' small cells,
    and the `patients_gained_by_trust`.
    """

    sites: list[SiteCheck]
    candidate_terms: int
    uneven_levels: dict[str, list[str]]
    warnings: list[str]
    sites_agree: bool = True
    has_events: bool = False
    has_clusters: bool = False
    criteria: dict[str, str] = {}
    knots: dict[str, list[float]] = {}
    totals: TotalsRecord | None = None
    predictors: list[str] = []
    counts_first: bool = False
    patients_gained_by_trust: int = 0
    advice: list[str]
    problem: str | None


RunRecord = ResultsRecord | CheckReport


class LotteryTerm(BaseModel):
    term: str
    p_value: float
    selected: float
    significant: bool


class LotteryRecord(_ResultsFile):
    lottery: Lottery
    rows: int
    rows_dropped: int
    references: dict[str, str]
    coefficients: list[LotteryTerm]
    warnings: list[str]
