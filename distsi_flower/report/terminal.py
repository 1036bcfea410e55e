"""This module shows results in a terminal. Text passes `plain`, so no name is read as markup."""

import io
from collections.abc import Container, Iterable, Sequence

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from distsi_flower.phrases import printable
from distsi_flower.record import ResultsRecord

from . import wording
from .flow import MAX_SITES_LISTED, flow_of, site_table
from .lines import estimates_table
from .procedure import TOTALS_UNDER_SITES
from .section import Section

WIDTH_OFF_TERMINAL = 110

_INDENT = "  "


class Summary(str):
    """A Summary is text that shows as itself at a prompt, as statsmodels' summaries do."""

    def __repr__(self) -> str:
        return str(self)


def plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style=style)


def text_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], *, left: Container[int] = (0,)
) -> Table:
    """Make a table with its `left` columns set left. Cells fold, so that no digit is cut off."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for i, heading in enumerate(headings):
        table.add_column(plain(heading), justify="left" if i in left else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(plain, row))
    return table


def warning_lines(warnings: Iterable[str]) -> list[Text]:
    return [plain(f"Warning: {warning}", "yellow") for warning in warnings]


def render(record: ResultsRecord, sections: Sequence[Section]) -> Group:
    blocks: list[RenderableType] = [plain(wording.headline(record), "bold"), ""]
    if record.coefficients:
        headings, lines = estimates_table(record)
        rows = [[_INDENT * line.is_indented + cells[0], *cells[1:]] for line, cells in lines]
        blocks += [text_table(headings, rows), "", *map(plain, wording.notes(record)), ""]
    for section in (each for each in sections if each.is_in_summary):
        for table in section.tables:
            blocks += [text_table([section.title, *table.headings[1:]], table.rows), ""]
        blocks += [*map(plain, section.notes), ""]
    steps = [
        (_INDENT * depth + step.label, str(step.rows)) for step, depth in flow_of(record).steps()
    ]
    blocks += [text_table(("Flow of rows", "Rows"), steps), ""]
    if len(record.sites) <= MAX_SITES_LISTED:
        blocks.append(text_table(*site_table(record)))
        if record.totals:
            blocks += ["", plain(TOTALS_UNDER_SITES)]
    elif record.totals:
        blocks.append(plain("The report lists the sites. The rows that each used are unknown."))
    else:
        blocks.append(plain("Each site's counts are in the report, and in `results.sites`."))
    if record.warnings:
        blocks += ["", *warning_lines(record.warnings)]
    return Group(*blocks)


def as_text(content: RenderableType) -> Summary:
    buffer = io.StringIO()
    console = Console(file=buffer, width=WIDTH_OFF_TERMINAL, color_system=None, force_jupyter=False)
    console.print(content)
    return Summary("\n".join(line.rstrip() for line in buffer.getvalue().splitlines()))
