"""The sites' own estimates, and I²."""

import numpy as np
import pytest
from statsmodels.stats.meta_analysis import combine_effects

from distsi_flower.results.study import record_of
from support import fit, hospitals, statsmodels_fit

TERMS = ["x0", "x1"]
KEYS = {"method": "robust", "predictors": TERMS, "always_include": TERMS}


def test_they_are_each_sites_own_fit_and_i_squared_is_statsmodels():
    tables = hospitals()
    tables["b"]["x1"] *= -1
    # With no intercept, a site's two parts have the fit of the whole.
    results = fit(tables, intercept="none", **KEYS)
    xs = [table[TERMS].to_numpy() for table in tables.values()]
    own = np.array(
        [np.linalg.lstsq(x, t["y"])[0] for x, t in zip(xs, tables.values(), strict=True)]
    )
    ratios = np.array([np.linalg.inv(x.T @ x).diagonal() for x in xs])
    ratios /= np.linalg.inv(sum(x.T @ x for x in xs)).diagonal()
    variances = ratios * results.bse.to_numpy() ** 2
    for j, term in enumerate(TERMS):
        found = record_of(results).site_estimates[term]
        assert [each.estimate for each in found.sites] == pytest.approx(own[:, j])
        assert [each.std_error**2 for each in found.sites] == pytest.approx(variances[:, j])
        expected = combine_effects(own[:, j], variances[:, j], method_re="dl").i2
        assert found.i_squared == pytest.approx(max(expected, 0))
    assert found.i_squared > 0.9


def test_a_site_that_cannot_estimate_a_term_is_left_out():
    tables = hospitals("binomial", rows=(260, 320))
    tables["a"]["x1"] = 1.0
    found = record_of(fit(tables, "binomial", holdout_sites="b", **KEYS)).site_estimates["x1"]
    (only,) = found.sites
    expected = statsmodels_fit([tables["b"]], TERMS, "binomial").loc["x1"]
    assert (only.site, found.i_squared) == ("b", None)
    assert only.estimate == pytest.approx(expected["estimate"], abs=0.1 * expected["std_error"])
