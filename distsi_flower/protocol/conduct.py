"""The course of a study, and of a check."""

from contextlib import suppress

from distsi_flower.errors import InputError
from distsi_flower.report.record import Outcome
from distsi_flower.study import Study

from . import cautions
from .agreement import agree
from .checks import check_selection
from .estimation import Estimation, SiteWithdrew
from .findings import Findings
from .messages import Select, Selection, Statistics
from .model_choice import choose_model
from .panel import Panel, Rounds
from .survey import survey_of


def conduct(study: Study, panel: Panel, found: Findings) -> Rounds[Outcome]:
    plan = yield from agree(study, panel, found)
    selections = yield from panel.ask(Select(plan=plan), Selection)
    for site, selection in selections.items():
        check_selection(site, selection, plan)
    while not found.solution and (model := choose_model(plan, panel, selections)):
        with suppress(SiteWithdrew):
            estimation = Estimation(Statistics(plan=plan, model=model), panel, selections)
            found.solution = yield from estimation.solve()
    found.note_selections(plan, {site: selections[site] for site in panel.sites})
    found.warnings += cautions.about_parts(study, found.selections)
    found.warnings += found.solution.warnings if found.solution else [cautions.NOTHING_SELECTED]
    return found.record()


def check(study: Study, panel: Panel, found: Findings) -> Rounds[Outcome]:
    try:
        yield from agree(study, panel, found)
    except InputError as error:
        if not found.descriptions:
            raise
        return survey_of(found, problem=str(error))
    return survey_of(found, problem=None)
