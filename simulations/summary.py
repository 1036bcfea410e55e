"""The summary gives an experiment's measures, with their Monte Carlo standard errors."""

import numpy as np
import pandas as pd


def summarise(runs: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    rows = []
    for labels, group in runs.groupby(keys, sort=False):
        done = group[group["error"] == ""]
        row = dict(zip(keys, labels, strict=True), runs=len(group), failed=len(group) - len(done))
        for name, (value, error) in _measures(done).items():
            row |= {name: value, f"{name}_se": error}
        rows.append(row)
    return pd.DataFrame(rows)


def summary_text(summary: pd.DataFrame) -> tuple[list[str], list[list[str]]]:
    """Return headings and rows, with each standard error in brackets."""
    headings = [str(name) for name in summary.columns if not str(name).endswith("_se")]

    def text(row: pd.Series, name: str) -> str:
        if f"{name}_se" not in row:
            return str(row[name])
        return "-" if np.isnan(row[name]) else _with_error(row[name], row[f"{name}_se"])

    return headings, [[text(row, name) for name in headings] for _, row in summary.iterrows()]


def _with_error(value: float, error: float) -> str:
    decimals = 3 if value <= 1 else 2 if value < 10 else 1
    return f"{value:.{decimals}f} ({error:.{decimals}f})"


def _measures(runs: pd.DataFrame) -> dict[str, tuple[float, float]]:
    if "covered" in runs:
        return {
            "selected": _mean(runs["selected"]),
            "coverage": _ratio(runs["covered"], runs["intervals"]),
            "length": _geometric_mean(runs["sum_log_length"], runs["bounded"]),
            "unbounded": _ratio(runs["intervals"] - runs["bounded"], runs["intervals"]),
            "power": _ratio(runs["found"], runs["signals"]),
        } | _further_measures(runs)
    if "false" in runs:
        return {
            "power": _ratio(runs["found"], runs["signals"]),
            "false_positives": _mean(runs["false"]),
            "any_false": _mean(runs["false"] > 0),
            "odds_ratio": _diagnostic_odds_ratio(runs),
        }
    return {}


def _further_measures(runs: pd.DataFrame) -> dict[str, tuple[float, float]]:
    """Return the measures that only some designs, methods or releases have the counts for."""
    measures = {}
    if len(some := _having(runs, "rare_intervals")):
        covered, intervals = some["rare_covered"], some["rare_intervals"]
        measures["rare"] = _ratio(covered, intervals)
        measures["common"] = _ratio(some["covered"] - covered, some["intervals"] - intervals)
    if len(some := _having(runs, "compared")):
        measures["over_sandwich"] = _geometric_mean(some["sum_log_ratio"], some["compared"])
    if len(some := _having(runs, "null_tests")):
        measures["test_level"] = _ratio(some["null_rejected"], some["null_tests"])
    if len(some := _having(runs, "hazard_tests")):
        measures["ph_rejected"] = _ratio(some["hazard_rejected"], some["hazard_tests"])
        measures["ph_signals"] = _ratio(some["signal_hazard_rejected"], some["signal_hazard_tests"])
        measures["ph_warned"] = _mean(some["hazard_warnings"])
    if len(some := _having(runs, "sat_out")):
        measures["sat_out"] = _mean(some["sat_out"])
    if len(some := _having(runs, "rows_unused")):
        measures["unused"] = _ratio(some["rows_unused"], some["rows"])
    return measures


def _having(runs: pd.DataFrame, count: str) -> pd.DataFrame:
    """Return the runs that have this count, or none if it is zero in all."""
    return runs.dropna(subset=count) if count in runs and runs[count].sum() else runs.iloc[:0]


def _mean(values: pd.Series) -> tuple[float, float]:
    return _ratio(values, pd.Series(1.0, index=values.index))


def _geometric_mean(sums_of_logs: pd.Series, counts: pd.Series) -> tuple[float, float]:
    mean, error = _ratio(sums_of_logs, counts)
    return np.exp(mean), np.exp(mean) * error


def _ratio(top: pd.Series, bottom: pd.Series) -> tuple[float, float]:
    """Return a ratio of sums, and its error by runs, since one run's intervals are dependent."""
    if not bottom.sum():
        return np.nan, np.nan
    ratio = top.sum() / bottom.sum()
    return ratio, _standard_error((top - ratio * bottom) / bottom.sum())


def _diagnostic_odds_ratio(runs: pd.DataFrame) -> tuple[float, float]:
    """Return TP·TN / (FP·FN) of the counts summed over runs, and its standard error."""
    found, false = runs["found"], runs["false"]
    cells = np.array([found, runs["nulls"] - false, false, runs["signals"] - found], dtype=float)
    totals, powers = cells.sum(axis=1), np.array([1, 1, -1, -1])
    if not totals.all():
        return np.nan, np.nan
    ratio = float(np.prod(totals**powers))
    return ratio, ratio * _standard_error(pd.Series(powers / totals @ cells))


def _standard_error(influences: pd.Series) -> float:
    return float(influences.std() * np.sqrt(len(influences)))
