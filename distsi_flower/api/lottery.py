"""`lottery` runs the p-value lottery on one table."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from distsi_flower.centre.state import RunState
from distsi_flower.data.sources import Source, file_source, frame_source
from distsi_flower.engines.local import agreed_rows
from distsi_flower.errors import InputError
from distsi_flower.record import LotteryRecord, LotteryTerm
from distsi_flower.release import installed_release
from distsi_flower.results.lottery import LotteryResults
from distsi_flower.settings.fields import given_keys, validate
from distsi_flower.settings.loading import load_keys
from distsi_flower.site.design import CohortDesign
from distsi_flower.site.split import shuffled
from distsi_flower.stats.arrays import Floats, Mask
from distsi_flower.stats.families import FAMILIES
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.lottery import Subsample, Test, combine_p_values, selective_test, support
from distsi_flower.stats.penalty import lasso_penalties
from distsi_flower.stats.sample import Sample
from distsi_flower.stats.threads import LARGE_CELLS, one_blas_thread
from distsi_flower.study.lottery import SITE, Lottery


def lottery(
    data: pd.DataFrame | str | os.PathLike[str],
    /,
    *,
    outcome: object = None,
    family: object = None,
    site_logs: str | os.PathLike[str] | None = None,
    summary_rows: object = None,
    **keys: object,
) -> LotteryResults:
    """Find a p-value for every term of one table, valid after selection, also with p > n.

    Each repeat fits the Lasso to random subsamples, and tests their choices on all the rows. Each
    term's p-values are then combined over the repeats.

    Parameters
    ----------
    data : DataFrame, str or path-like
        The table. Or the path of a lottery's YAML file, whose keys the other arguments replace.
    outcome : str, optional
        The column to model. Required with a DataFrame.
    family : str, optional
        The kind of model, such as "gaussian", "binomial" or "poisson". Required with a DataFrame.
    site_logs : str or path-like, optional
        A folder for the log of how the table was read, which may quote cells.
    summary_rows : {"none"}, optional
        Says that no row of a DataFrame is a total or the like, should a patient look like one.
    **keys
        The lottery's own keys: `repeats`, `subsamples`, `share`, `gamma_min`, `familywise` and
        `level`, which here is that of significance. Also the keys of `Study` that describe the
        columns and the model, such as `exclude` and `penalty`. See docs/lottery.md.

    Returns
    -------
    LotteryResults
        Each term's p-value, and how often it was selected.

    Raises
    ------
    InputError
        If the keys or the data must change.
    ConvergenceError
        If a solver stops short of its answer.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from distsi_flower import lottery
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame(rng.normal(size=(400, 3)), columns=["age", "bmi", "dose"])
    >>> table["fall"] = 2 * table["dose"] + rng.normal(size=400)
    >>> results = lottery(table, outcome="fall", family="gaussian", repeats=10)
    >>> results.table.query("significant").index.tolist()
    ['dose']
    """
    keys |= given_keys(outcome=outcome, family=family)
    if isinstance(data, pd.DataFrame):
        settings = validate(Lottery, keys, source="the call to lottery")
        source = frame_source(data, summary_rows)
    else:
        settings = load_keys(Lottery, Path(data), keys | given_keys(summary_rows=summary_rows))
        if settings.data is None:
            raise InputError(f"In {data}: `data` is missing. Add it, as in `data: patients.csv`.")
        source = file_source(settings.data)
    return LotteryResults(_record(settings, source, Path(site_logs) if site_logs else None))


def _record(settings: Lottery, source: Source, logs: Path | None) -> LotteryRecord:
    state, part, dropped = _read(settings, source, logs)
    settings = settings.model_copy(update={"dispersion": state.study.dispersion})
    if not part.is_informative:
        raise InputError(f"The outcome {settings.outcome!r} does not vary. Check it, and `event`.")
    plan, warnings = state.plan, state.all_warnings()
    p_values, selected, untested = lottery_p_values(part, plan.forced, settings)
    if untested:
        warnings.append(
            f"In {untested} of {settings.repeats} repeats the selected terms were too many for the "
            "rows, or decided the outcome, and each counted as p = 1. Raise `penalty`."
        )
    if not selected.any():
        warnings.append("No subsample selected any term. A lower `penalty` selects more.")
    terms = [
        LotteryTerm(term=term.name, p_value=p, selected=share, significant=p <= settings.level)
        for term, p, share in zip(plan.terms, p_values.tolist(), selected.tolist(), strict=True)
    ]
    return LotteryRecord(
        release=installed_release(),
        lottery=settings,
        rows=part.rows,
        rows_dropped=dropped,
        references=state.design.references,
        coefficients=sorted(terms, key=lambda each: (each.p_value, -each.selected)),
        warnings=warnings,
    )


def _read(settings: Lottery, source: Source, logs: Path | None) -> tuple[RunState, Sample, int]:
    """Return what the describe rounds settle, the usable rows, and the count of the others."""
    state, ((_, cohort),) = agreed_rows(settings.as_study(), {SITE: source}, logs)
    table, kept = cohort.table, cohort.rows
    x = CohortDesign(cohort, state.plan.terms).matrix(kept)
    y, offset = table.y[kept], table.offset[kept]
    family, has_intercept = FAMILIES[settings.family], settings.intercept == "site"
    part = Sample.of(family, x, y, offset, has_intercept=has_intercept, overwrite_x=True)
    return state, part, len(table.y) - len(kept)


def lottery_p_values(
    part: Sample, forced: Mask, settings: Lottery, test: Test = selective_test
) -> tuple[Floats, Floats, int]:
    """Return each term's p-value, how often it was selected, and the count of untested repeats."""
    p_values = np.ones((settings.repeats, len(forced)))
    selected, untested = np.zeros(len(forced)), 0
    with one_blas_thread(part.x.size < LARGE_CELLS):
        for repeat in range(settings.repeats):
            subsamples = list(_subsamples(part, forced, settings, repeat))
            columns = support(subsamples, forced)
            selected[columns] += 1
            if len(columns):
                found = test(part, subsamples, forced, settings.fixed_dispersion)
                untested += bool(np.isnan(found).all())
                factor = len(columns) if settings.familywise else 1
                p_values[repeat, columns] = np.fmin(factor * found, 1)
    return combine_p_values(p_values, settings.gamma_min), selected / settings.repeats, untested


def _subsamples(part: Sample, forced: Mask, settings: Lottery, repeat: int) -> Iterator[Subsample]:
    size = round(settings.share * part.rows)
    if not 1 < size < part.rows:
        raise InputError(
            f"A `share` of {settings.share:g} takes {size} of {part.rows} rows. Change it."
        )
    multiplier, per_row = settings.penalty.multiplier, settings.penalty.per_row
    for k in range(settings.subsamples):
        rows = shuffled(f"{settings.seed}:{repeat}:{k}", part.rows)[:size]
        if (sample := part.on_rows(rows)).is_informative:
            penalties = lasso_penalties(
                sample, multiplier, per_row, standardize=settings.standardize, forced=forced
            )
            yield Subsample(rows, fit_lasso(sample, penalties))
