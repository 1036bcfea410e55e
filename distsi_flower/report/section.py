"""A section is an analysis's share of the results, in a form that every view can show."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

UNCORRECTED = "Not corrected for selection"


class Table(NamedTuple):
    """A Table has cells of text. A row's first is its label, which is `indented` in some rows."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    indented: Container[int] = ()


class Plot(NamedTuple):
    title: str
    caption: str
    svg: str


@dataclass(frozen=True)
class Section:
    """A Section has tables, plots and notes under a title. Each view escapes its text.

    Attributes
    ----------
    anchor
        The section's id and class in the report.
    place
        The report has it among the findings, after the flow of patients, or in the appendix. The
        terminal and a notebook show only the tables among the findings, with their notes.
    plots
        This draws them, which is slow and so is left until a view needs them.
    caveat
        A few words beside the title, such as `UNCORRECTED`. Only the report has those, so a note
        must say it too.
    more
        Further tables, which the reader unfolds, under a line that says what they are.
    methods
        Its sentence in the methods paragraph.
    """

    anchor: str
    title: str
    tables: Sequence[Table] = ()
    notes: Sequence[str] = ()
    place: Literal["findings", "patients", "appendix"] = "findings"
    plots: Callable[[], list[Plot]] = list
    caveat: str = ""
    more: tuple[str, Sequence[Table]] | None = None
    methods: str = ""

    @property
    def is_in_summary(self) -> bool:
        return self.place == "findings" and bool(self.tables)
