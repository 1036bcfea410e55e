"""`Results` is the object in which users hold a study's results."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
from pydantic import TypeAdapter, ValidationError

from distsi_flower.analyses import sections_of
from distsi_flower.analyses.characteristics import characteristics_frame
from distsi_flower.errors import InputError
from distsi_flower.record import LotteryRecord, ResultsRecord, RunRecord
from distsi_flower.report.terminal import Summary, as_text, render
from distsi_flower.storage import read_bytes
from distsi_flower.study import Study

from .lottery import LotteryResults
from .tables import coefficient_table, limits_at, table_of_tests, write_result_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """Results hold the selected model's estimates, corrected for the selection.

    `analyze`, `load_results` and `DistSI.results` give one. Estimates and limits are on the scale
    of the linear predictor: log odds for binomial, log rates for Poisson, log hazards for Cox.

    Attributes
    ----------
    table : DataFrame
        One row for each selected term.
    params, bse, tvalues, pvalues : Series
        The numbers by term, under statsmodels' names.
    nobs : int
        The number of rows used.
    warnings : list of str
        Reasons to doubt the numbers, or the data.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from distsi_flower import analyze
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame(rng.normal(size=(400, 3)), columns=["age", "bmi", "dose"])
    >>> table["fall"] = 2 * table["dose"] + rng.normal(size=400)
    >>> sites = {"leeds": table[:200], "york": table[200:]}
    >>> results = analyze(sites, outcome="fall", family="gaussian")
    >>> print(results.params["dose"].round(1), results.nobs)
    2.0 400
    """

    def __init__(self, record: ResultsRecord) -> None:
        self._record = record

    @property
    def table(self) -> pd.DataFrame:
        """Each term has an estimate, std_error, lower, upper, p_value, selected_by and status.

        A term whose `status` is "unreliable" has numbers that should not be quoted. With any other
        but "ok" it has NaN for numbers, and the status says why. Under `selection: joint` no site
        selects, so `selected_by` is empty.
        """
        return coefficient_table(self._record.coefficients)

    @property
    def baselines(self) -> dict[str, pd.DataFrame]:
        """These tables are like `table`, and are under "naive", "splitting" and perhaps "sandwich".

        The naive fit ignores the selection, and is not valid. Splitting uses held-out rows alone.
        Both trust the model's variance. Under `method: robust`, the sandwich is the naive fit with
        a robust variance, which reports call uncorrected. Joint selection has no splitting.
        """
        tables = self._record.baselines.by_name()
        return {name: coefficient_table(rows) for name, rows in tables.items()}

    @property
    def tests(self) -> pd.DataFrame:
        """Each column of several terms has the `df` and `p_value` of the test that all are zero.

        The p-values allow for the selection. Only `method: robust` has them.
        """
        return table_of_tests(self._record.tests or [])

    @property
    def proportional_hazards(self) -> pd.DataFrame:
        """Each column of a Cox model has the `df` and `p_value` of a test of a constant effect.

        The p-values ignore the selection. The table is empty for the other families.
        """
        return table_of_tests(self._record.proportional_hazards or [])

    @property
    def sites(self) -> pd.DataFrame:
        """Each site has its `rows` used, `rows_dropped` as incomplete, `bytes_sent` and more.

        If the centre saw only totals, `rows` is NaN at each site used, and `nobs` has their sum.
        """
        sites = pd.DataFrame([dict(site) for site in self._record.sites]).set_index("name")
        return sites.astype({"rows": float}) if self._record.totals else sites

    @property
    def characteristics(self) -> pd.DataFrame:
        """Each site, column and level has its `rows`, and `count` and `percent` or `mean` and `sd`.

        The site "(overall)" comes first, and pools those that gave the number. The level is empty
        for a column of numbers. What a site withheld is NaN. If the centre saw only totals, there
        is no other site.
        """
        return characteristics_frame(self._record)

    @property
    def study(self) -> Study:
        """The study is as it was run, with its defaults filled in."""
        return self._record.study

    @property
    def dispersion(self) -> float | None:
        """The dispersion was fixed or estimated. It is None if nothing was selected."""
        return self._record.dispersion

    @property
    def rounds(self) -> int:
        """The centre and the sites exchanged so many rounds of messages."""
        return self._record.rounds

    @property
    def warnings(self) -> list[str]:
        """These are the warnings about the data or the fit. `summary` shows them too."""
        return list(self._record.warnings)

    @property
    def nobs(self) -> int:
        """So many rows were used over all the sites, whether held out of the selection or not."""
        return self._record.rows_used

    @property
    def params(self) -> pd.Series:
        """These are the corrected estimates, by term."""
        return self.table["estimate"]

    @property
    def bse(self) -> pd.Series:
        """These are the corrected estimates' standard errors, by term."""
        return self.table["std_error"]

    @property
    def tvalues(self) -> pd.Series:
        """Each is a term's estimate over its standard error.

        `pvalues` are not always Wald's from these: the robust and window methods take their
        p-values and intervals from a law that is not normal.
        """
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """These are the two-sided p-values for a coefficient of zero, by term.

        They allow for the selection, but not for testing several terms.
        """
        return self.table["p_value"]

    def conf_int(self, alpha: float | None = None) -> pd.DataFrame:
        """Compute the corrected confidence intervals.

        Parameters
        ----------
        alpha : float, optional
            One minus the confidence level. By default, the level is the study's `level`.

        Returns
        -------
        DataFrame
            By term, the lower limit in column 0 and the upper in column 1.
        """
        if alpha is not None and not 0 < alpha < 1:
            raise InputError(f"`alpha` is {alpha}. Give a number between 0 and 1, such as 0.05.")
        return limits_at(self._record, self.study.level if alpha is None else 1 - alpha)

    def summary(self) -> Summary:
        """Return the text that `distsi run` prints: the table, its notes and the warnings."""
        return as_text(render(self._record, sections_of(self._record)))

    def plot(self) -> "Figure":
        """Draw the forest plot, and return it as a matplotlib Figure."""
        from distsi_flower.report.forest import forest_plot

        return forest_plot(self._record)

    def save(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Write `results.json`, `coefficients.csv` and `report.html`.

        Under `method: robust`, it also writes `site_estimates.csv`, if any site gave its own.

        Parameters
        ----------
        folder : str or path-like
            Where to write. It is made if need be, and files of those names are replaced.

        Returns
        -------
        list of Path
            The files written.
        """
        return write_result_files(self._record, Path(folder))

    def __repr__(self) -> str:
        """Show the summary."""
        return self.summary()

    def _repr_html_(self) -> str:
        from distsi_flower.report.page import notebook_html

        return notebook_html(self._record, sections_of(self._record))


def results_of(outcome: RunRecord) -> Results:
    """Wrap the record of a study that ran to its end."""
    assert isinstance(outcome, ResultsRecord), "a check has no results"
    return Results(outcome)


def record_of(results: Results) -> ResultsRecord:
    """Return the record behind the results. Its classes are not part of the public API."""
    return results._record


def load_results(path: str | os.PathLike[str]) -> Results | LotteryResults:
    """Open the saved results of a study or a lottery.

    Parameters
    ----------
    path : str or path-like
        A `results.json`, or the folder that holds one.

    Returns
    -------
    Results or LotteryResults
        `Results` for a study, and `LotteryResults` for a lottery.

    Raises
    ------
    InputError
        If the file cannot be read, or holds no results that this release knows.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from distsi_flower import analyze, load_results
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame(rng.normal(size=(400, 3)), columns=["age", "bmi", "dose"])
    >>> table["fall"] = 2 * table["dose"] + rng.normal(size=400)
    >>> sites = {"leeds": table[:200], "york": table[200:]}
    >>> results = analyze(sites, outcome="fall", family="gaussian")
    >>> _ = results.save("results")
    >>> load_results("results").table.equals(results.table)
    True
    """
    file = Path(path, "results.json") if Path(path).is_dir() else Path(path)
    reader: TypeAdapter[ResultsRecord | LotteryRecord] = TypeAdapter(ResultsRecord | LotteryRecord)
    try:
        record = reader.validate_json(read_bytes(file))
    except ValidationError:
        raise InputError(
            f"{file} is not a results file that this release can read. If a later release wrote "
            "it, upgrade distsi-flower."
        ) from None
    return Results(record) if isinstance(record, ResultsRecord) else LotteryResults(record)
