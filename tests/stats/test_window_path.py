"""A part's windows, against Lassos refitted from scratch."""

import numpy as np
import pytest
from scipy.special import ndtr
from scipy.stats import kstest

from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.sample import Sample
from distsi_flower.stats.window_law import WindowLaw, Windows
from distsi_flower.stats.window_path import LassoEvent, find_windows


def gaussian(x, y):
    return Sample.of(FAMILIES["gaussian"], x, y, 0 * y, has_intercept=True)


def windows(part, penalties, fit, columns, passes):
    information = part.cross_information(part.null_eta, columns)
    event = LassoEvent(information, columns, fit, penalties, columns, passes[columns], 1)
    return find_windows(event, columns >= 0)


@pytest.mark.parametrize("seed", range(12))
def test_the_event_holds_just_inside_each_end_and_fails_just_outside(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 14)) + rng.normal(size=(60, 1))
    x[:, 13], x[:, 12] = x[:, 1], 1  # A copy and a constant.
    y = x[:, :4] @ [0.5, -0.5, 0.3, 0.2] + rng.normal(size=60)
    penalties = np.r_[0 if seed % 2 else 7, np.full(11, 7.0), np.inf, 7]
    part = gaussian(x, y)
    fit = fit_lasso(part, penalties)
    passes = (rng.random(14) < 0.6) & (np.arange(14) < 13)
    columns = np.flatnonzero(passes | (fit.coefficients != 0))
    below, above = windows(part, penalties, fit, columns, passes)
    assert list(np.isnan(below)) == list(columns == 12)

    stops = ~passes & (penalties > 0)
    duals = np.linalg.pinv(part.x[:, columns])

    def holds(j, move):
        moved = fit_lasso(gaussian(x, y + move * duals[j] / (duals[j] @ duals[j])), penalties)
        return np.array_equal(np.sign(moved.coefficients[stops]), np.sign(fit.coefficients[stops]))

    for j in np.flatnonzero(columns != 12):
        for end in (-below[j], above[j]):
            if np.isfinite(end):
                assert all(holds(j, share * end) for share in (0.3, 0.7, 0.9999))
                assert not holds(j, end + np.sign(end) * 1e-4)
            else:
                assert holds(j, np.sign(end) * 100)


@pytest.mark.parametrize("seed", range(6))
def test_a_group_ends_the_event_only_by_gaining_its_first_term_or_losing_its_last(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(60, 15)) + rng.normal(size=(60, 1))
    y = x[:, [0, 3, 4, 6, 9]] @ [0.5, 0.5, -0.5, 0.4, 0.3] + rng.normal(size=60)
    # Of five groups of three, the first is forced, and an earlier site chose the last.
    groups = np.arange(15) // 3
    penalties, is_free = np.where(groups == 0, 0, 10.0), groups == 4
    part = gaussian(x, y)
    fit = fit_lasso(part, penalties)
    columns = np.flatnonzero(np.isin(groups, groups[fit.coefficients != 0]) | is_free)
    information = part.cross_information(part.null_eta, columns)
    event = LassoEvent(information, columns, fit, penalties, groups[columns], is_free[columns], 1)
    moves = rng.normal(size=(5, 60))
    below, above = event.margins(moves @ part.x)

    def support(move):
        return fit_lasso(gaussian(x, y + move), penalties).coefficients != 0

    def chosen(move):
        return set(groups[support(move)]) - {4}

    passed_a_knot = False
    for move, end in zip([*-moves, *moves], [*below, *above], strict=True):
        if end == np.inf:
            assert chosen(100 * move) == chosen(0)
            continue
        assert all(chosen(share * end * move) == chosen(0) for share in (0.5, 0.9999))
        assert chosen(1.0001 * end * move) != chosen(0)
        passed_a_knot |= np.any(support(0.9999 * end * move) != support(0))
    assert passed_a_knot


def test_the_pivot_at_the_truth_is_uniform():
    rng = np.random.default_rng(0)
    xs = [rng.normal(size=(rows, 6)) + rng.normal(size=(rows, 1)) for rows in (50, 30)]
    effects, penalties = np.array([0.15, 0, 0, 0, 0, 0]), np.full(6, 7.0)
    numbers, truths = [], []
    while len(truths) < 2000:
        parts = [gaussian(x, x @ effects + rng.normal(size=len(x))) for x in xs]
        fits = [fit_lasso(part, penalties) for part in parts]
        first, second = (fit.coefficients != 0 for fit in fits)
        # The model holds when it has the one real effect.
        if not (first | second)[0]:
            continue
        columns = np.flatnonzero(first | second)
        j = rng.integers(len(columns))
        run = []
        for part, fit, passes in zip(parts, fits, (first & False, first), strict=True):
            dual = np.linalg.pinv(part.x[:, columns])[j]
            below, above = windows(part, penalties, fit, columns, passes)
            run.append([dual @ part.y, np.linalg.norm(dual), below[j], above[j]])
        numbers.append(run)
        truths.append(effects[columns[j]])
    estimates, sds, below, above = np.transpose(numbers, (2, 0, 1))

    def uniformity(below, above):
        law = WindowLaw(Windows(estimates, sds, below, above))
        return kstest(ndtr(law.normal_scores(np.array(truths))), "uniform").pvalue

    assert uniformity(below, above) > 0.01
    assert uniformity(below + np.inf, above + np.inf) < 1e-6
