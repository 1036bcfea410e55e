"""The search for roots finds far ones, and says when there is none."""

import numpy as np
import pytest

from distsi_flower import ConvergenceError
from distsi_flower.stats.roots import rising_roots


def test_each_root_is_found_however_far_from_its_guess():
    roots = np.array([0, 0.3, -40, 1e9])
    found = rising_roots(lambda at, i: np.arcsinh(at - roots[i]), np.zeros(4), np.ones(4))
    assert found == pytest.approx(roots, rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("shift", [2, np.nan])
def test_one_function_without_a_root_is_an_error(shift):
    shifts = np.array([0, shift])
    with pytest.raises(ConvergenceError, match="The search for the corrected estimates"):
        rising_roots(lambda at, i: np.arctan(at) + shifts[i], np.zeros(2), np.ones(2))
