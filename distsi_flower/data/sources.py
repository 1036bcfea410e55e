"""Where each site's table comes from, when the study file names it."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from distsi_flower.errors import InputError, quoted, suggestion
from distsi_flower.study import SplitFile, Study

from .reading import read_table

Source = Callable[[], pd.DataFrame]


def site_names(study: Study) -> tuple[str, ...]:
    """This opens a file only when the names are in a `split_by` column and nowhere else."""
    if isinstance(study.sites, SplitFile):
        return study.sites.only or tuple(_split(study.sites))
    return tuple(study.sites)


def site_sources(study: Study) -> dict[str, Source]:
    if isinstance(study.sites, SplitFile):
        return {name: frame.copy for name, frame in _split(study.sites).items()}
    if isinstance(study.sites, tuple):
        raise InputError(
            "`sites` lists names without files, so there is nothing to read on this machine. "
            "Write `sites: {name: file.csv}`."
        )
    return {name: partial(read_table, path) for name, path in study.sites.items()}


def _split(source: SplitFile) -> dict[str, pd.DataFrame]:
    frame = read_table(source.file, text_column=source.split_by)
    if source.split_by not in frame:
        raise InputError(
            f"{source.file} has no column {source.split_by!r}. Correct `split_by`."
            f"{suggestion(source.split_by, frame.columns)}"
        )
    names = frame.pop(source.split_by).str.strip()
    if not source.only and (names.isna().any() or names.empty):
        raise InputError(
            f"Some rows of {source.file} name no site in {source.split_by!r}. Fill them in, or "
            "list the sites under `only`."
        )
    frames = {str(name): rows for name, rows in frame.groupby(names)}
    if absent := [name for name in source.only if name not in frames]:
        raise InputError(
            f"No row of {source.file} has {quoted(absent)} in {source.split_by!r}. Correct `only`."
            f"{suggestion(absent[0], frames)}"
        )
    return {name: frames[name] for name in source.only or frames}
