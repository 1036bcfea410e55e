"""The law of a sum of truncated normals, against closed forms and a plain convolution."""

import numpy as np
import pytest
from scipy.signal import fftconvolve
from scipy.special import ndtr, ndtri
from scipy.stats import norm, truncnorm

from distsi_flower.stats.window_law import WindowLaw, Windows


def law_of(estimates, sds, below, above):
    return WindowLaw(
        Windows(*(np.atleast_2d(each) * 1.0 for each in (estimates, sds, below, above)))
    )


def rooms(rng, shape, smallest, largest, open_share=0.25):
    room = np.exp(rng.uniform(np.log(smallest), np.log(largest), (2, *shape)))
    return np.where(rng.random(room.shape) < open_share, np.inf, room)


def test_with_open_windows_it_is_walds_also_far_in_the_tail():
    law = law_of([[30, 34]], [[1, 2]], [[np.inf] * 2], [[np.inf] * 2])
    estimate, error = 30.8, np.sqrt(0.8)
    assert [law.estimates[0], law.std_errors[0]] == pytest.approx([estimate, error])
    assert np.ravel(law.interval(0.9)) == pytest.approx(
        norm.interval(0.9, estimate, error), abs=1e-5
    )
    for value in (0, estimate - 1e-9, estimate, estimate + 1e-4, 90):
        assert law.normal_scores(np.array([value]))[0] == pytest.approx(
            (value - estimate) / error, abs=1e-5
        )


def test_one_part_is_the_truncated_normal():
    rng = np.random.default_rng(0)
    below, above = rooms(rng, (500,), 0.01, 5)
    law = law_of(np.zeros((500, 1)), np.ones((500, 1)), below[:, None], above[:, None])
    values = law.estimates + law.std_errors * rng.normal(0, 1.5, 500)
    exact = truncnorm.sf(-values, -below - values, above - values)
    assert ndtr(law.normal_scores(values)) == pytest.approx(exact, abs=1e-4)


def convolved_tail(estimates, sds, below, above, value):
    """P(S > observed), from each part's masses on one fine grid."""
    low = np.maximum(estimates - below, np.minimum(value, estimates) - 8 * sds)
    high = np.minimum(estimates + above, np.maximum(value, estimates) + 8 * sds)
    step = np.sum((high - low) / sds**2) / 20_000
    masses = np.ones(1)
    for start, end, sd in zip(low, high, sds, strict=True):
        edges = np.arange(start, end + step * sd**2, step * sd**2)
        cdf = truncnorm.cdf(edges, (start - value) / sd, (end - value) / sd, value, sd)
        masses = fftconvolve(masses, np.diff(cdf))
    sums = np.sum(low / sds**2) + step * (np.arange(len(masses)) + len(sds) / 2)
    return masses[sums > np.sum(estimates / sds**2)].sum()


@pytest.mark.parametrize("parts", [2, 3, 8])
def test_several_parts_agree_with_a_numerical_convolution(parts):
    rng = np.random.default_rng(parts)
    for _ in range(25):
        sds = np.exp(rng.normal(0, 0.6, parts))
        windows = (rng.normal(0, sds), sds, *(sds * rooms(rng, (parts,), 0.05, 3)))
        law = law_of(*windows)
        value = law.estimates + law.std_errors * rng.normal(0, 1.3)
        assert ndtr(law.normal_scores(value))[0] == pytest.approx(
            convolved_tail(*windows, value[0]), abs=0.005
        )


@pytest.mark.parametrize("parts", [1, 2, 6])
def test_extreme_windows_and_effects_give_ordered_numbers(parts):
    rng = np.random.default_rng(parts)
    shape = (400, parts)
    sds = np.exp(rng.normal(0, 2, shape))
    estimates = rng.uniform(-40, 40, (400, 1)) * sds.min(axis=1, keepdims=True) + rng.normal(0, sds)
    below, above = (
        sds * rooms(rng, shape, 1e-12, 100) * (rng.random((2, *shape)) > 0.05).clip(1e-300)
    )
    law = law_of(estimates, sds, below, above)
    (lower, upper), (wider_lower, wider_upper) = law.interval(0.9), law.interval(0.999)
    assert np.all((wider_lower <= lower) & (lower < law.estimates))
    assert np.all((law.estimates < upper) & (upper <= wider_upper))
    assert np.isfinite([law.estimates, law.std_errors]).all()
    scores = law.normal_scores(np.zeros(400))
    assert not np.isnan(scores).any()
    is_bounded = np.isfinite(lower) & np.isfinite(upper)
    assert np.array_equal(
        (abs(scores) > ndtri(0.95))[is_bounded], ((lower > 0) | (upper < 0))[is_bounded]
    )


def test_an_estimate_at_its_windows_end_leaves_the_interval_unbounded():
    lower, upper = law_of([1], [1], [0], [np.inf]).interval(0.9)
    assert lower[0] == -np.inf
    assert np.isfinite(upper[0])


@pytest.mark.parametrize("room", [1e-3, 1e-6, 1e-9])
def test_beside_its_windows_end_the_estimate_is_the_exponential_laws(room):
    assert law_of([0], [1], [room], [np.inf]).estimates[0] == pytest.approx(-1 / room, rel=1e-5)
