"""The warnings that go with a result."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import compress

import numpy as np

from distsi_flower.data.schema import TableDescription, Term
from distsi_flower.errors import quoted
from distsi_flower.stats.inference import SelectedModel
from distsi_flower.study import Study

from .messages import Selection, Summaries

NOTHING_SELECTED = (
    "No site selected any predictor, so there is nothing to estimate. A lower `penalty`, such as "
    "`{multiplier: 0.5}`, selects more, and `always_include` keeps a predictor whatever the Lasso "
    "does. The intervals do not allow for trying several penalties, so report any that you tried."
)

_FEWEST_ROWS_PER_TERM = 10
_MOST_UNLIKE = 2


def about_unshared_columns(
    descriptions: Mapping[str, TableDescription], shared: Sequence[str]
) -> Iterator[str]:
    unshared = {name for each in descriptions.values() for name in each.columns} - set(shared)
    if unshared:
        yield f"Left out, because not every site has them: columns {quoted(sorted(unshared))}."


def about_parts(
    study: Study, descriptions: Mapping[str, TableDescription], selections: Mapping[str, Selection]
) -> Iterator[str]:
    for site, selection in selections.items():
        rows, used = descriptions[site].rows, sum(selection.rows.values())
        if rows == 0:
            yield f"Site {site!r} has no complete row, and takes no part."
        elif used == 0:
            yield (
                f"Site {site!r} takes no part, because {study.outcome!r} does not vary there. "
                "If it should, check how that site codes it."
            )
        elif used < rows:
            role = "held-out" if "selecting" in selection.rows else "selecting"
            yield (
                f"The {role} rows of site {site!r} add nothing, because {study.outcome!r} does "
                "not vary among them."
            )


def about_model(
    study: Study, terms: Sequence[Term], model: SelectedModel, replies: Mapping[str, Summaries]
) -> Iterator[str]:
    names = [term.name for term in terms]
    if aliased := list(compress(names, ~model.estimable)):
        yield (
            f"No estimate for {quoted(aliased)}: each is a combination of other selected terms "
            "and the sites' intercepts, and those terms carry its effect."
        )
    if separated := list(compress(names, model.separated)):
        yield (
            f"No estimate for {quoted(separated)}: the outcome is decided (separated) there at "
            "every site, so the coefficient is infinite. Merge rare levels, or use `exclude`."
        )
    for site, reply in replies.items():
        if reply.parts:
            spread = sum(part.information_matrix().diagonal() for part in reply.parts.values())
            if constant := list(compress(names, np.equal(spread, 0) & model.estimable)):
                yield f"Site {site!r} says nothing about {quoted(constant)}: constant there."
    rows = sum(part.rows for reply in replies.values() for part in reply.parts.values())
    if study.method == "paper":
        yield from _about_unlike_sites(names, replies)
    if rows < _FEWEST_ROWS_PER_TERM * len(terms):
        yield (
            f"There are only {rows} rows for {len(terms)} terms. The intervals rest on "
            "large-sample theory, and may be too short. A higher `penalty` selects fewer terms."
        )


def _about_unlike_sites(names: Sequence[str], replies: Mapping[str, Summaries]) -> Iterator[str]:
    parts = {site: list(reply.parts.values()) for site, reply in replies.items() if reply.parts}
    rows = np.array([sum(part.rows for part in each) for each in parts.values()])
    information = np.array(
        [sum(part.information_matrix().diagonal() for part in each) for each in parts.values()]
    )
    assumed = np.outer(rows / rows.sum(), information.sum(axis=0))
    unlike = (information > _MOST_UNLIKE * assumed) | (_MOST_UNLIKE * information < assumed)
    if unlike.any():
        sites, terms = compress(parts, unlike.any(axis=1)), compress(names, unlike.any(axis=0))
        yield (
            f"`method: paper` takes the sites to be alike, but the information on {quoted(terms)} "
            f"at {quoted(sites)} is over twice or under half what it assumes. Its estimates can "
            "then be biased, and its intervals miss. Use `method: mle`."
        )
