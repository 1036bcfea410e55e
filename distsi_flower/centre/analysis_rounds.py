"""The analyses run after the fit, and all those that ask for sums share each round."""

from collections.abc import Generator, Sequence
from typing import Any

from distsi_flower.analyses import ANALYSES
from distsi_flower.analyses.base import Analysis, Asking, Findings
from distsi_flower.methods.answers import Answers
from distsi_flower.methods.rounds import SitesDeclined
from distsi_flower.phrases import by_reason, quoted
from distsi_flower.protocol.messages import Rounds
from distsi_flower.protocol.released import features_of
from distsi_flower.protocol.sums import Query
from distsi_flower.protocol.versions import COMPUTE

from .results import Inference
from .state import RunState
from .sums import ask_for_sums


def choose_analyses(state: RunState) -> None:
    """Settle which analyses will run. One that needs a later release than a site's is left out."""
    for each in (each for each in ANALYSES if each.is_for(state.study)):
        needed = features_of(*(kind.name for kind in each.kinds))
        if older := state.sites.lacking(*needed, *([COMPUTE] if each.sums else [])):
            why = f"the release of distsi-flower at {quoted(older)} is too old for it"
            state.warnings.append(_left_out(each, why))
        else:
            state.analyses.append(each)


def run_analyses(state: RunState, inference: Inference | None) -> Rounds[None]:
    """Store each analysis's numbers and warnings. None of them can cost the study a site."""
    described = state.described
    waiting: dict[Analysis[Any], tuple[Asking[Any], Sequence[Query]]] = {}

    def store(analysis: Analysis[Any], numbers: object) -> None:
        if numbers is not None:
            state.stored[analysis.key] = numbers
            state.warnings += analysis.warnings(numbers)

    def advance(analysis: Analysis[Any], asking: Asking[Any], answers: Any) -> None:
        try:
            waiting[analysis] = asking, asking.send(answers)
        except StopIteration as end:
            waiting.pop(analysis, None)
            store(analysis, end.value)

    for each in state.analyses:
        if inference is None:
            store(each, each.without_a_model(described))
            continue
        found = Findings(
            **vars(described),
            fit=inference.fit,
            correction=inference.correction,
            answered=inference.answered,
            purpose=each.key,
        )
        if isinstance(result := each.run(found), Generator):
            advance(each, result, None)
        else:
            store(each, result)
    while waiting:
        queries = [query for _, own in waiting.values() for query in own]
        try:
            answers: list[Answers] = list((yield from ask_for_sums(state, queries, lambda _: True)))
        except SitesDeclined as declined:
            reason, sites = next(iter(by_reason(declined.reasons).items()))
            why = f"{quoted(sites)} would not send the sums of its round: {reason}"
            state.warnings += [_left_out(each, why) for each in waiting]
            return
        for each, (asking, own) in list(waiting.items()):
            advance(each, asking, [answers.pop(0) for _ in own])


def _left_out(analysis: Analysis[Any], why: str) -> str:
    return f"The results lack the section “{analysis.title}”, because {why}."
