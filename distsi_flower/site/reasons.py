"""These functions tell the centre why a site sits out, and the remedy. None quotes a cell."""

from collections.abc import Sequence

import numpy as np

from distsi_flower.data.table import StudyTable
from distsi_flower.phrases import as_yaml, quoted
from distsi_flower.protocol.description import loss_in_words
from distsi_flower.protocol.plan import Term
from distsi_flower.settings.model_keys import Task
from distsi_flower.settings.term_keys import MISSING
from distsi_flower.stats.families import FAMILIES

from .censoring import blanks_as_no_event, has_blanks_for_no_event
from .describe import lost_levels


def few_events(table: StudyTable) -> str:
    task = table.task
    for lost in lost_levels(table):
        if lost.column == task.outcome:
            return loss_in_words(task, lost)
    if FAMILIES[task.family].counts_events and has_blanks_for_no_event(table):
        return (
            f"{task.outcome!r} has a value for the patients with an event, and none for nearly all "
            f"the others. {blanks_as_no_event(table)}"
        )
    if task.time and table.patients.count(np.isnan(table.y)) >= table.policy.min_patients:
        outcome = as_yaml(task.outcome)
        return (
            f"it has no events in {task.outcome!r}, or too few for its policy, and some patients "
            "have no value there. Check `event`. If a blank stands for the event, give it the "
            f"event's code with a site's `recode`, as in `recode: {{{outcome}: {{\"\": CODE}}}}`"
        )
    if task.time:
        return (
            f"it has no events in {task.outcome!r}, or too few for its policy. If it should have "
            "more, check `event`, and how that site codes the column"
        )
    return (
        f"{task.outcome!r} does not vary there, or varies in too few patients for its policy. If "
        "it should vary, check how that site codes it"
    )


def singled_out(terms: Sequence[Term]) -> str:
    sources = [source for term in terms for source in term.sources]
    levels, has_knots = {each.level for each in sources}, any(each.knots for each in sources)
    remedies = {
        "set `incomplete: drop`": MISSING in levels,
        "merge a rare level into another with `recode`": bool(levels - {None, MISSING}),
        "ask for fewer knots, since a spline needs several patients between its knots": has_knots,
        f"leave {quoted(dict.fromkeys(term.column for term in terms))} out of the study": True,
    }
    return (
        f"the model's terms single out a patient there, through {quoted(t.name for t in terms)}. "
        "Too few of the patients in its sums have some level or value, or the terms are many for "
        f"its rows. To keep the site, {', or '.join(filter(remedies.get, remedies))}"
    )


def far_outcomes(task: Task) -> str:
    """Say that the site leaves because of its outcomes, which no later step can allow for."""
    family, outcome = FAMILIES[task.family], as_yaml(task.outcome)
    reason = (
        "the variance would rest on too few of its patients for its policy, because the outcome "
        "of one or two lies far from the fit. Losing sites for their outcomes may bias the "
        "estimates"
    )
    if family.has_times:
        return (
            f"{reason}. If a few patients were followed far longer than the rest, censor everyone "
            "at one fixed time"
        )
    if family.is_binary:
        return f"{reason}. Check the predictors for extreme values"
    reason += ". Check the outcome and any offset for extreme values, or for a code for missing"
    if task.scale_of(task.outcome).transform:
        return reason
    if family.counts_events:
        return (
            f"{reason}. If the counts are skewed, model their log, with `family: gaussian` and "
            f"`transform: {{{outcome}: log1p}}`"
        )
    return (
        f"{reason}. If it is skewed, as costs are, add `transform: {{{outcome}: log}}`, or use "
        "log1p if it can be 0"
    )
