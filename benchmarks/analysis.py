"""Whole analyses, beside the naive one that people run today."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from distsi_flower import Results, analyze
from distsi_flower.api.lottery import lottery_p_values
from distsi_flower.simulations import LOTTERY_TESTS, LotteryDesign, PaperDesign
from distsi_flower.simulations.draws import Draw
from distsi_flower.site.split import shuffled

from .measure import Line, medians


def paper_draws() -> Iterator[tuple[str, Draw]]:
    for rows in (1000, 10_000):
        for family in ("gaussian", "binomial"):
            design = PaperDesign(
                family=family, selecting_rows=8 * rows, held_out_rows=rows, multiplier=2
            )
            yield f"{family}, 9 × {rows:,} rows", design.draw(np.random.default_rng(0))


def whole_analyses() -> Iterator[Line]:
    for name, draw in paper_draws():
        mle = partial(analyze, draw.tables, **draw.keys)
        robust, window = partial(mle, method="robust"), partial(mle, method="window")
        unsplit, split = _NaiveAnalysis(draw, is_split=False), _NaiveAnalysis(draw, is_split=True)
        unsplit.check(mle())
        split.check(robust())
        times = medians(mle, unsplit, robust, split, window, budget=10)
        peer = "scikit-learn and statsmodels"
        goals = (1, 2) if len(draw.tables["centre"]) == 1000 else (1, 0.7)
        yield Line.of_times(f"`mle`, {name}", times[0], peer, times[1], goals[0])
        yield Line.of_times("`robust`", times[2], "the same, on our split", times[3], goals[1])
        yield Line.of_times("`window`", times[4], "`mle`", times[0], 2)


class _NaiveAnalysis:
    """A Lasso at each selecting site, and a regression on their union, with default tolerances.

    Its arrays are made and standardised beforehand, so that only the fitting is timed.
    """

    def __init__(self, draw: Draw, *, is_split: bool) -> None:
        self._is_gaussian = draw.keys["family"] == "gaussian"
        self._per_row = draw.keys["penalty"]["per_row"]
        self._selecting = []
        for site, table in draw.tables.items():
            if site != "centre":
                held_out = len(table) // 4 if is_split else 0
                rows = np.sort(shuffled(f"0:{held_out}:{site}", len(table))[held_out:])
                x, y = table.drop(columns="y").to_numpy()[rows], table["y"].to_numpy(float)[rows]
                # Each solver is given the order in memory that it works in.
                order = "F" if self._is_gaussian else "C"
                self._selecting.append((np.asarray(x / x.std(axis=0), order=order), y))
        pooled = pd.concat(draw.tables.values())
        self._y = pooled.pop("y").to_numpy(float)
        self._x, self._names = np.asfortranarray(pooled.to_numpy()), pooled.columns

    def __call__(self) -> tuple[np.ndarray, ...]:
        import statsmodels.api as sm

        chosen = np.any([self._lasso(x, y) != 0 for x, y in self._selecting], axis=0)
        y, x = self._y, self._x[:, chosen]
        fit = sm.OLS(y, x).fit() if self._is_gaussian else sm.Logit(y, x).fit(disp=False)
        return chosen, fit.params, fit.conf_int(), fit.pvalues

    def check(self, ours: Results) -> None:
        """It must select our terms, and reach our uncorrected estimates."""
        naive, (chosen, estimates, *_) = ours.baselines["naive"], self()
        assert list(naive.index) == list(self._names[chosen])
        assert ((naive["estimate"] - estimates).abs() < 0.01 * naive["std_error"]).all()

    def _lasso(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        from sklearn.linear_model import Lasso, LogisticRegression

        if self._is_gaussian:
            return Lasso(self._per_row, fit_intercept=False).fit(x, y).coef_
        strength = 1 / (self._per_row * len(x))
        model = LogisticRegression(
            C=strength, l1_ratio=1, solver="liblinear", fit_intercept=False, random_state=0
        )
        return model.fit(x, y).coef_[0]


def help_text() -> Iterator[Line]:
    commands = (
        [Path(sys.executable).with_name("distsi"), "--help"],
        [sys.executable, "-c", "import numpy, pandas"],
    )
    ours, peer = medians(
        *(partial(subprocess.run, each, check=True, capture_output=True) for each in commands)
    )
    yield Line.of_times("`distsi --help`", ours, "importing NumPy and pandas", peer, 1)


def lottery_beside_carving() -> Iterator[Line]:
    design = LotteryDesign()
    draws = [design.draw(np.random.default_rng(seed)) for seed in range(3)]

    def run(method: str) -> None:
        for part, signals, settings in draws:
            test = LOTTERY_TESTS[method](design, 0)
            lottery_p_values(part, np.zeros_like(signals), settings, test)

    times = medians(partial(run, "lottery"), partial(run, "multi-carving"))
    ours, peer = (each / len(draws) for each in times)
    yield Line.of_times("The lottery, 100 × 200, five repeats", ours, "multi-carving", peer, 0.01)
