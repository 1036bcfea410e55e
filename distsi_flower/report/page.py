"""Results as HTML: the report, and the table that a notebook shows."""

from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from distsi_flower.phrases import printable
from distsi_flower.record import ResultsRecord

from . import wording
from .characteristics import characteristics_section
from .flow import MAX_SITES_LISTED, flow_of, site_table, site_table_note
from .hazards import hazards_table
from .lines import Line, estimates_table, line_groups
from .methods_text import CITATION, methods_paragraph


def report_html(record: ResultsRecord) -> str:
    from .curves import curve_plots, curves_note
    from .forest import as_svg, forest_pages
    from .site_plots import MAX_NAMED, site_plots

    plots = site_plots(record)
    return _render(
        "report.html.jinja",
        record,
        title=wording.title(record),
        extent=wording.extent(record),
        figures=[as_svg(figure, str(i)) for i, figure in enumerate(forest_pages(record))],
        curves=curve_plots(record),
        curves_note=curves_note(record),
        site_plots=plots,
        site_plots_note=_site_plots_note(record, MAX_NAMED * any(plot.others for plot in plots)),
        selecting=[site.name for site in record.sites if site.selects],
        choices=[]
        if wording.is_prespecified(record) or record.study.is_joint
        else [_choice(record, lines) for lines in line_groups(record)],
        is_selected=not wording.is_prespecified(record),
        has_many_sites=len(record.sites) > MAX_SITES_LISTED,
        site_table=site_table(record),
        site_table_note=site_table_note(record),
        is_secure=record.study.secure_sums,
        characteristics=characteristics_section(record),
        methods=methods_paragraph(record),
        citation=CITATION,
    )


def notebook_html(record: ResultsRecord) -> str:
    return _render("notebook.html.jinja", record)


def fill(template: str, **values: Any) -> str:
    environment = Environment(
        loader=PackageLoader(__package__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["printable"] = printable
    return environment.get_template(template).render(values)


def _render(template: str, record: ResultsRecord, **more: Any) -> str:
    headings, lines = estimates_table(record)
    return fill(
        template,
        warnings=record.warnings,
        headline=wording.headline(record),
        headings=headings,
        lines=lines,
        notes=wording.notes(record),
        hazards=hazards_table(record),
        flow=flow_of(record),
        **more,
    )


def _choice(record: ResultsRecord, lines: list[Line]) -> tuple[str, list[str] | None]:
    """What entered as one, and the sites that selected it. None if it is always included."""
    row = record.coefficients[lines[-1].position or 0]
    label = printable(wording.column_of(record, row)) if len(lines) > 1 else printable(row.term)
    return label, None if wording.is_forced(record, row) else row.selected_by


def _site_plots_note(record: ResultsRecord, named: int) -> str:
    """`named` is how many sites a plot names, or 0 if it names them all."""
    caveat = "are descriptive" if wording.is_prespecified(record) else "ignore the selection"
    note = (
        f"Each site's own {wording.effect_name(record).lower()} and "
        f"{wording.interval_name(record)}, beside the uncorrected pooled one. These {caveat}, "
        "so do not quote them as findings. They are approximate, most of all at small "
        "sites: each is one Newton step from the pooled fit, with the model's variance scaled as "
        "the sandwich scales the pooled one. A site is absent where it cannot estimate the term."
    )
    if named:
        note += f" The {named} most precise sites are named, and the others are drawn in order."
    return f"{note} The numbers are in site_estimates.csv."
