"""Each column of a Cox model gets a score test that its effect is constant over the follow-up."""

from collections.abc import Iterator

import numpy as np
from scipy.special import chdtrc

from distsi_flower.phrases import quoted
from distsi_flower.protocol.summaries import unpacked
from distsi_flower.record import ColumnTest, ResultsRecord
from distsi_flower.report.section import UNCORRECTED, Section, Table
from distsi_flower.report.wording import is_prespecified, p_value_text
from distsi_flower.site.sums.trend import TrendSum
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.expansion import add
from distsi_flower.stats.linalg import Factor, profile_out

from .base import Analysis, Described, Findings

# Shared among the columns, so that a study with proportional hazards is seldom warned.
_LEVEL = 0.05


class ProportionalHazards(Analysis[list[ColumnTest]]):
    """The tests rest on the sites that sent their trend, and ignore the selection."""

    key = "proportional_hazards"
    title = "Test of proportional hazards"
    numbers = list[ColumnTest]
    riders = (TrendSum(),)

    def run(self, findings: Findings) -> list[ColumnTest]:
        fit = findings.fit
        columns = fit.problem.query.terms_by_column
        tests = {column: ColumnTest(column=column, df=0, p_value=None) for column in columns}
        if trend := fit.last.total(TrendSum):
            model = add(fit.last.expansions, fit.last.expansions[0].point)
            for g, (column, terms) in enumerate(columns.items()):
                own, cross = model.information[np.ix_(terms, terms)], unpacked(trend.cross[g])
                statistic, df = score_test(
                    np.append(model.score[terms], np.array(trend.score)[terms]),
                    np.block([[own, cross], [cross, unpacked(trend.information[g])]]),
                    fit.model.reportable[terms],
                )
                p_value = float(chdtrc(df, statistic)) if df else None
                tests[column] = ColumnTest(column=column, df=df, p_value=p_value)
        return findings.design.in_order(tests)

    def without_a_model(self, described: Described) -> list[ColumnTest]:
        return []

    def warnings(self, numbers: list[ColumnTest]) -> Iterator[str]:
        p_values = {each.column: each.p_value for each in numbers if each.p_value is not None}
        if columns := [column for column, p in p_values.items() if p < _LEVEL / len(p_values)]:
            yield (
                f"The hazards do not look proportional for {quoted(columns)}: the effect changes "
                "over the follow-up. Each hazard ratio is then an average over this follow-up, and "
                "its interval still holds for that average. Say so when you report it."
            )

    def section(self, numbers: list[ColumnTest], record: ResultsRecord) -> Section | None:
        if not numbers:
            return None
        is_selected = not is_prespecified(record)
        note = (
            "A small p-value suggests that the column's effect changes over the follow-up. Its "
            "hazard ratio is then an average over this follow-up, and its interval holds for that "
            f"average. These tests {'ignore the selection, and ' if is_selected else ''}are not "
            "adjusted for their number."
        )
        if record.study.cluster:
            note += " If a patient can have several events, the p-values may be too small."
        if any(test.p_value is None for test in numbers):
            note += " A column has no test if it has no estimate, or if the events are too few."
        methods = (
            "Proportional hazards were tested for each predictor by a score test for a trend over "
            "the order of events, after Grambsch and Therneau"
            + (", which ignores the selection." if is_selected else ".")
        )
        rows = [(t.column, str(t.df or ""), p_value_text(t.p_value) or "no test") for t in numbers]
        return Section(
            "hazards",
            self.title,
            [Table(("Column", "df", "p-value"), rows)],
            [note],
            caveat=UNCORRECTED if is_selected else "",
            methods=methods if any(test.p_value is not None for test in numbers) else "",
        )


def score_test(score: Floats, information: Floats, tested: Mask) -> tuple[float, int]:
    """Return the χ² statistic for a trend in a column's `tested` terms, and its degrees of freedom.

    `score` and `information` are of the column's terms, and then of their products with time. Only
    the column's own coefficients are profiled out, which can only make the statistic smaller.
    """
    kept, is_own = np.tile(tested, 2), np.arange(2 * tested.sum()) < tested.sum()
    remaining, rest = profile_out(information[np.ix_(kept, kept)], score[kept], is_own)
    factor = Factor(remaining, among=~is_own)
    return float(np.sum(factor.whiten(rest) ** 2)), factor.rank
