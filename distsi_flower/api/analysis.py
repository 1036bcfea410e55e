"""`analyze` runs a study on the local engine, from DataFrames or files to `Results`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Literal

import pandas as pd

from distsi_flower.data.sources import Source, frame_source
from distsi_flower.engines.job import Job
from distsi_flower.engines.local import run_locally
from distsi_flower.errors import InputError
from distsi_flower.results.study import Results, results_of
from distsi_flower.settings.fields import given_keys, validate
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import label_of
from distsi_flower.study import Study
from distsi_flower.study.sources import site_sources


def analyze(
    sites: Mapping[str, pd.DataFrame] | Study,
    /,
    *,
    outcome: str | None = None,
    family: str | None = None,
    policy: Mapping[str, object] | None = None,
    site_logs: str | os.PathLike[str] | None = None,
    summary_rows: Literal["none"] | None = None,
    **keys: object,
) -> Results:
    """Select a model at several sites, and estimate it with intervals that allow for the selection.

    Every site runs in this process, and sends the centre what a deployed site would.

    Parameters
    ----------
    sites : mapping of str to DataFrame, or Study
        Each site's table, by the site's name. Or a study from `load_study`, whose sites are files.
    outcome : str, optional
        The column to model. Required, unless a study is given.
    family : str, optional
        The kind of model, such as "gaussian", "binomial" or "poisson". Required, unless a study is
        given.
    policy : mapping, optional
        Changes to every site's policy on what may leave it, as in `{"min_rows": 20}`.
    site_logs : str or path-like, optional
        A folder for the sites' private logs, which may quote cells.
    summary_rows : {"none"}, optional
        Says that no row of a DataFrame is a total or the like, should a patient look like one.
    **keys
        The other keys of `Study`, such as `penalty`, `method` and `level`. Like `outcome` and
        `family`, they replace those of a study that is given.

    Returns
    -------
    Results
        The selected terms' estimates, intervals and p-values. Read its `warnings` too.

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
    >>> from distsi_flower import analyze
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame(rng.normal(size=(400, 3)), columns=["age", "bmi", "dose"])
    >>> table["fall"] = 2 * table["dose"] + rng.normal(size=400)
    >>> sites = {"leeds": table[:200], "york": table[200:]}
    >>> results = analyze(sites, outcome="fall", family="gaussian")
    >>> results.conf_int().loc["dose"].round(1).tolist()
    [1.9, 2.1]
    """
    keys |= given_keys(outcome=outcome, family=family)
    if isinstance(sites, Study):
        # Beside a file it is refused as in a study file, with the advice on where it goes.
        keys |= given_keys(summary_rows=summary_rows)
        stated = {key: getattr(sites, key) for key in sites.model_fields_set}
        study = validate(Study, stated | keys, source="the call to analyze")
        sources = site_sources(study)
    elif isinstance(sites, Mapping) and "sites" not in keys:
        sources = _frame_sources(sites, summary_rows)
        study = validate(Study, keys | {"sites": list(sites)}, source="the call to analyze")
        if len(tuple(study.sites)) < len(sites):
            raise InputError("Two sites have the same name but for case or spaces. Rename one.")
    else:
        raise InputError("Give the sites once, as a dict: analyze({'leeds': frame, ...}, ...).")
    job = Job(
        study,
        policy=validate(Policy, policy or {}, source="the `policy` given to analyze"),
        site_logs=Path(site_logs) if site_logs else None,
    )
    return results_of(run_locally(job, sources))


def _frame_sources(frames: Mapping[str, pd.DataFrame], summary_rows: object) -> dict[str, Source]:
    for name, frame in frames.items():
        if not isinstance(frame, pd.DataFrame):
            raise InputError(
                f"Site {name!r} is a {type(frame).__name__}. Give a pandas DataFrame, or name "
                "the files in a study file and call analyze(load_study(path))."
            )
    return {label_of(name): frame_source(frame, summary_rows) for name, frame in frames.items()}
