"""This module writes results as HTML: the report, and the table that a notebook shows."""

from collections.abc import Sequence
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from distsi_flower.phrases import printable
from distsi_flower.record import ResultsRecord

from . import wording
from .flow import MAX_SITES_LISTED, flow_of, site_table
from .lines import Line, estimates_table, line_groups
from .methods_text import CITATION, methods_paragraph
from .procedure import TOTALS_UNDER_SITES
from .section import Section

_TEMPLATES = Environment(
    loader=PackageLoader(__package__, "."),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["printable"] = printable


def report_html(record: ResultsRecord, sections: Sequence[Section]) -> str:
    from .forest import as_svg, forest_pages

    groups = line_groups(record) if wording.has_sites_choices(record) else []
    return _render(
        "report.html.jinja",
        record,
        [section for section in sections if section.tables or section.notes],
        title=wording.title(record),
        extent=wording.extent(record),
        figures=[as_svg(figure, str(i)) for i, figure in enumerate(forest_pages(record))],
        selecting=[site.name for site in record.sites if site.selects],
        choices=[_choice(record, lines) for lines in groups],
        has_many_sites=len(record.sites) > MAX_SITES_LISTED,
        site_table=site_table(record),
        site_table_note=TOTALS_UNDER_SITES if record.totals else "",
        methods=methods_paragraph(record, sections),
        citation=CITATION,
    )


def notebook_html(record: ResultsRecord, sections: Sequence[Section]) -> str:
    return _render("notebook.html.jinja", record, sections)


def fill(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(values)


def _render(template: str, record: ResultsRecord, sections: Sequence[Section], **more: Any) -> str:
    headings, lines = estimates_table(record)
    return fill(
        template,
        warnings=record.warnings,
        headline=wording.headline(record),
        headings=headings,
        lines=lines,
        notes=wording.notes(record),
        sections=sections,
        flow=flow_of(record),
        **more,
    )


def _choice(record: ResultsRecord, lines: list[Line]) -> tuple[str, list[str] | None]:
    """Name what entered as one, with the sites that selected it, or None if it is forced."""
    row = record.coefficients[lines[-1].position or 0]
    label = printable(wording.column_of(record, row)) if len(lines) > 1 else printable(row.term)
    return label, None if lines[0].is_forced else row.selected_by
