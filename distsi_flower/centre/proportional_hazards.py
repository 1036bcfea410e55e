"""The test of proportional hazards for each column of a Cox model. It ignores the selection."""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add

from scipy.special import chdtrc

from distsi_flower.methods.fit import Fit
from distsi_flower.phrases import quoted
from distsi_flower.record import ColumnTest
from distsi_flower.stats import expansion

# Shared among the columns, so that a study with proportional hazards is seldom warned.
_LEVEL = 0.05


def hazard_tests(fit: Fit) -> list[ColumnTest]:
    """From the sums of the sites that sent them. A column has no p-value if none did."""
    columns, replies = fit.problem.request.terms_by_column, fit.last.replies.values()
    trends = [each.trend.trend(list(columns.values())) for each in replies if each.trend]
    if not trends:
        return [ColumnTest(column=column, df=0, p_value=None) for column in columns]
    trend, expansions = reduce(add, trends), fit.last.expansions
    model, tests = expansion.add(expansions, expansions[0].point), []
    for column, terms in columns.items():
        statistic, df = trend.test(
            terms[fit.model.reportable[terms]], model.score, model.information
        )
        p_value = float(chdtrc(df, statistic)) if df else None
        tests.append(ColumnTest(column=column, df=df, p_value=p_value))
    return tests


def warn_of_hazards(tests: Sequence[ColumnTest]) -> Iterator[str]:
    p_values = {each.column: each.p_value for each in tests if each.p_value is not None}
    if columns := [column for column, p in p_values.items() if p < _LEVEL / len(p_values)]:
        yield (
            f"The hazards do not look proportional for {quoted(columns)}: the effect changes over "
            "the follow-up. Each hazard ratio is then an average over this follow-up, and its "
            "interval still holds for that average. Say so when you report it."
        )
