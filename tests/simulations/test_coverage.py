"""Coverage of 90% intervals: briefly in `make test`, and at length in `make coverage`."""

import numpy as np
import pytest

from distsi_flower import analyze
from distsi_flower.simulations import PaperDesign, RareLevels, UnlikeHospitals, coverage


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_on_unlike_hospitals_the_default_covers_and_the_naive_does_not(family):
    shares = coverage(UnlikeHospitals(family), runs=100)["coverage"]
    assert 0.87 <= shares["corrected"] <= 0.93
    assert shares["naive"] < 0.87


def test_the_default_covers_with_masking_at_work():
    design = RareLevels(flags=40)
    draw = design.draw(np.random.default_rng(0))
    assert analyze(draw.tables, outcome="y", **draw.keys).sites["masked"].map(bool).all()
    assert 0.87 <= coverage(design, runs=50)["coverage"]["corrected"] <= 0.93


def test_paper_covers_on_its_own_design():
    assert 0.87 <= coverage(PaperDesign(), runs=60, method="paper")["coverage"]["corrected"] <= 0.93


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "method", "naive_fails"),
    [
        (UnlikeHospitals("gaussian"), "mle", True),
        (UnlikeHospitals("binomial"), "mle", True),
        (UnlikeHospitals("binomial", rows=(200,) * 8), "mle", False),
        (RareLevels("gaussian", flags=5), "mle", False),
        (RareLevels("binomial", flags=5), "mle", False),
        (RareLevels("gaussian", flags=40), "mle", False),
        (RareLevels("binomial", flags=40), "mle", False),
        (PaperDesign(), "paper", False),
    ],
)
def test_coverage_over_500_runs(design, method, naive_fails):
    table = coverage(design, runs=500, method=method)
    print(f"\n{design}, {method}\n{table.round(3)}")
    assert 0.87 <= table["coverage"]["corrected"] <= 0.93
    assert table["coverage"]["naive"] < 0.87 or not naive_fails
