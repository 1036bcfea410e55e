"""`LotteryResults` holds a lottery's results, and shows them."""

import os
from functools import partial
from pathlib import Path

import pandas as pd
from rich.console import Group

from distsi_flower.phrases import counted, inert, percent
from distsi_flower.record import LotteryRecord
from distsi_flower.report.built_terms import criteria_sentences, outcome_label, scale_sentences
from distsi_flower.report.terminal import Summary, as_text, plain, text_table, warning_lines
from distsi_flower.report.wording import p_value_text
from distsi_flower.study.lottery import Lottery

from .tables import write_files

_HEADINGS = ("Term", "p-value", "Selected in", "Significant")
_MAX_SHOWN = 60


class LotteryResults:
    """LotteryResults hold each term's p-value, for the hypothesis that its coefficient is zero.

    `lottery` and `load_results` give one.

    Attributes
    ----------
    table : DataFrame
        One row for each candidate term, the smallest p-value first.
    pvalues : Series
        The p-values, by term.
    warnings : list of str
        Reasons to doubt the numbers, or the data.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from distsi_flower import lottery
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame(rng.normal(size=(400, 3)), columns=["age", "bmi", "dose"])
    >>> table["fall"] = 2 * table["dose"] + rng.normal(size=400)
    >>> results = lottery(table, outcome="fall", family="gaussian", repeats=10)
    >>> results.pvalues.idxmin()
    'dose'
    """

    def __init__(self, record: LotteryRecord) -> None:
        self._record = record

    @property
    def table(self) -> pd.DataFrame:
        """Each term has a p_value, the share of repeats that `selected` it, and `significant`."""
        return pd.DataFrame([dict(row) for row in self._record.coefficients]).set_index("term")

    @property
    def pvalues(self) -> pd.Series:
        """Each term has a p-value. Only with `familywise` does that allow for several tests."""
        return self.table["p_value"]

    @property
    def warnings(self) -> list[str]:
        """These are the warnings about the data or the fit. `summary` shows them too."""
        return list(self._record.warnings)

    def summary(self) -> Summary:
        """Return the text that `distsi lottery` prints: the table, its notes and the warnings."""
        record = self._record
        headline, table = plain(_headline(record), "bold"), text_table(_HEADINGS, _rows(record))
        notes = [*map(plain, _notes(record)), *warning_lines(record.warnings)]
        return as_text(Group(headline, "", table, "", *notes))

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write `results.json`, `coefficients.csv` and `report.html`.

        Parameters
        ----------
        folder : str or path-like
            Where to write. It is made if need be, and files of those names are replaced.

        Returns
        -------
        list of Path
            The files written.
        """
        tables = {"coefficients.csv": self.table.rename(index=inert)}
        page = partial(self._html, "lottery.html.jinja")
        return write_files(Path(folder), self._record, tables, page)

    def __repr__(self) -> str:
        """Show the summary."""
        return self.summary()

    def _repr_html_(self) -> str:
        return self._html("notebook.html.jinja")

    def _html(self, template: str) -> str:
        from distsi_flower.report.methods_text import CITATION
        from distsi_flower.report.page import fill

        record = self._record
        return fill(
            template,
            warnings=record.warnings,
            headline=_headline(record),
            headings=_HEADINGS,
            rows=_rows(record),
            notes=_notes(record),
            methods=_methods(record.lottery),
            citation=CITATION,
        )


def _headline(record: LotteryRecord) -> str:
    found = sum(row.significant for row in record.coefficients)
    return (
        f"P-value lottery for {outcome_label(record.lottery)}: {found} of "
        f"{counted(len(record.coefficients), 'term')} significant at {record.lottery.level:g}, "
        f"from {counted(record.rows, 'row')}"
    )


def _rows(record: LotteryRecord) -> list[tuple[str, ...]]:
    rows = [row for row in record.coefficients if row.selected]
    return [
        (r.term, p_value_text(r.p_value), f"{r.selected:.0%}", "yes" if r.significant else "")
        for r in rows[: max(_MAX_SHOWN, sum(row.significant for row in rows))]
    ]


def _notes(record: LotteryRecord) -> list[str]:
    is_familywise = record.lottery.familywise
    adjusted = "control the family-wise error" if is_familywise else "are for each term alone"
    notes = [
        f"The p-values allow for the selection, and {adjusted}. They assume that each repeat "
        "selects every term with a real effect.",
        *criteria_sentences(record.lottery),
        f"{counted(record.rows_dropped, 'incomplete row')} dropped. The CSV has every term.",
    ]
    if references := [f"{column}={level}" for column, level in record.references.items()]:
        notes.append(f"References: {', '.join(references)}.")
    return notes


def _methods(lottery: Lottery) -> str:
    adjusted = ", multiplied by the number of selected terms," if lottery.familywise else ""
    procedure = (
        f"In each of {counted(lottery.repeats, 'repeat')}, the Lasso was fitted to "
        f"{counted(lottery.subsamples, 'random subsample')} of {percent(lottery.share)} of the "
        "records, and the selected terms were tested on all records by selective maximum "
        f"likelihood (Liu and Panigrahi, 2025). The p-values{adjusted} were combined over the "
        f"repeats by their adaptive quantile, with a lowest quantile of {lottery.gamma_min:g}."
    )
    return " ".join([*criteria_sentences(lottery), *scale_sentences(lottery), procedure])
