"""This module chooses which of a site's rows are kept out of selection."""

import hashlib

import numpy as np
from numpy.typing import NDArray

from distsi_flower.protocol.plan import Plan
from distsi_flower.stats.arrays import Indices, Mask

from .cohort import Cohort
from .disclosure import has_few_events
from .isolation import off_the_span, telling_pair_rows


def sampling_units(cohort: Cohort) -> Indices:
    """Give each of the cohort's rows its cluster's place in order of first appearance.

    Without `cluster`, each row is a unit of its own.
    """
    if cohort.table.clusters is None:
        return np.arange(len(cohort.rows))
    firsts, places = cohort.patients.once(cohort.rows), np.zeros_like(cohort.table.clusters)
    places[cohort.table.clusters[firsts]] = np.arange(len(firsts))
    return places[cohort.table.clusters[cohort.rows]]


def drawn_rows(cohort: Cohort, plan: Plan, site: str) -> Mask:
    """Mark the cohort's rows that the draw holds out, before any guard. A cluster goes whole."""
    units = sampling_units(cohort)
    count = int(units.max(initial=-1)) + 1
    return held_out_rows(plan, site, count, cohort.table.policy.fewest_rows)[units]


def held_out_rows(plan: Plan, site: str, rows: int, fewest: int = 1) -> Mask:
    """Draw rows in a way that the seed, the site's name and its size fix on every machine.

    If a part would have under `fewest` rows, all go to the larger part.
    """
    count = rows if site in plan.holdout_sites else round(plan.holdout * rows)
    if min(count, rows - count) < fewest:
        return np.full(rows, count > rows / 2)
    # With the count in the key, no two shares give parts that differ by one patient.
    key = f"{plan.seed}:{count}:{site}"
    # The first `count` of the shuffle, without sorting them. Only equal words need its order.
    words = _words(key, rows)
    held_out: Mask = words < np.partition(words, count)[count]
    if held_out.sum() < count:
        held_out[shuffled(key, rows)[:count]] = True
    return held_out


def guarded_split(cohort: Cohort, drawn: Mask, key: str) -> Mask:
    """Mark the `drawn` rows, less those that must select so that neither part shows a patient.

    Whole patients move and none is dropped, so the two parts add up to the cohort whatever the
    draw. `key` draws among equally good moves.
    """
    if drawn.all() or not drawn.any():
        return drawn
    held_out = _with_rare_values_together(cohort, drawn, key)
    # Withholding such a part would not do: its events are the whole site's less the other part's.
    if any(has_few_events(cohort, cohort.rows[part]) for part in (held_out, ~held_out)):
        return np.full_like(held_out, held_out.mean() > 0.5)
    return held_out


def shuffled(key: str, rows: int) -> Indices:
    """Return a random order of so many rows, which the `key` fixes."""
    return np.argsort(_words(key, rows), kind="stable")


def _words(key: str, count: int) -> NDArray[np.uint64]:
    """Draw random words by a hash, since NumPy's random numbers may change with its release."""
    return np.frombuffer(hashlib.shake_256(key.encode()).digest(8 * count), dtype="<u8")


def _with_rare_values_together(cohort: Cohort, drawn: Mask, key: str) -> Mask:
    """Move rows to the selecting part until no value is rare in either, by predictors alone."""
    rows, held_out = cohort.rows, drawn.copy()
    order, is_shuffled = np.arange(len(rows)), False
    fewest = cohort.table.policy.fewest_rows
    while held_out.any():
        selecting, held = rows[~held_out], rows[order[held_out[order]]]
        if min(map(cohort.patients.count, (selecting, held))) < fewest:
            return np.zeros_like(drawn)
        moved = _exposed(cohort, held)
        if not len(moved):
            moved = _companions(cohort, selecting, held)
        if not len(moved):
            break
        if is_shuffled:
            held_out &= ~cohort.patients.rows_of(moved)[rows]
        else:
            # The order only chooses among moves, and a large site seldom needs any.
            order, is_shuffled = shuffled(key, len(rows)), True
    return held_out


def _exposed(cohort: Cohort, held: Indices) -> Indices:
    """Find the held-out rows with a value, or a combination of levels, that too few there have."""
    if rare := [has_it for has_it, _ in cohort.rare_values(held)]:
        return held[np.flatnonzero(np.any(rare, axis=0)[held])]
    if cohort.can_screen(held):
        return held[cohort.singled_out(held)[held]]
    if cohort.can_screen(cohort.rows):
        rows, fewest = cohort.patients.without_copies(held), cohort.table.policy.min_patients
        clusters = cohort.patients.clusters(rows)
        return rows[telling_pair_rows(cohort.indicators(rows), fewest, clusters)]
    return held[:0]


def _companions(cohort: Cohort, selecting: Indices, held: Indices) -> Indices:
    """Return the first `held` rows that share what too few selecting rows have."""
    patients = cohort.patients
    others = patients.without_copies(held[~patients.rows_of(selecting)[held]])
    for has_it, needed in cohort.rare_values(selecting):
        lacking = needed - patients.count(selecting[has_it[selecting]])
        return patients.once(others[has_it[others]])[:lacking]
    if not cohort.can_screen(selecting):
        return held[:0]
    is_alone = cohort.singled_out(selecting)[selecting]
    if not is_alone.any():
        return held[:0]
    x, x_others = cohort.indicators(selecting), cohort.indicators(others)
    # Such a row has the same rare combination, and no other that the selecting rows lack.
    shares_it = off_the_span(x[~is_alone], x_others)
    for choice in (shares_it & ~off_the_span(x, x_others), shares_it):
        if choice.any():
            return others[choice][:1]
    return held
