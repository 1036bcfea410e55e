"""A study's tables come from a file for each site, or from one file that holds them all."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from distsi_flower.data.columns import Column, labels_of, raise_faults
from distsi_flower.data.raw import MAX_SITES, Labels, RawTable
from distsi_flower.data.reading import read_table
from distsi_flower.data.sources import Source, file_source, text_columns
from distsi_flower.errors import InputError
from distsi_flower.phrases import listed, quoted, suggestion
from distsi_flower.settings.files import SplitFile
from distsi_flower.spelling import fold, level_key
from distsi_flower.stats.arrays import Indices

from . import Study
from .draft_yaml import yaml_list


def site_names(study: Study) -> tuple[str, ...]:
    """Return the sites' names. A file is opened only if they are in a `split_by` column alone."""
    if isinstance(study.sites, SplitFile):
        return study.sites.only or tuple(site_sources(study))
    return tuple(study.sites)


def site_sources(study: Study) -> dict[str, Source]:
    if isinstance(study.sites, SplitFile):
        return _split_sources(study.sites, text_columns(study))
    if isinstance(study.sites, tuple):
        raise InputError(
            "`sites` lists names without files, so there is nothing to read on this machine. "
            "Write `sites: {name: file.csv}`."
        )
    return {name: file_source(file) for name, file in study.sites.items()}


def _split_sources(options: SplitFile, likely_text: frozenset[str]) -> dict[str, Source]:
    key = fold(options.split_by)
    whole = cache(lambda as_text: read_table(options, as_text | {key}))
    names = whole(likely_text).names
    if key not in map(fold, names):
        raise InputError(
            f"{options.file} has no column {options.split_by!r}. Correct `split_by`."
            f"{suggestion(options.split_by, names)}"
        )

    def source(rows: Indices, as_text: frozenset[str]) -> RawTable:
        table: RawTable = whole(as_text).on(rows)
        # A column with no name is never used.
        return replace(table, names=tuple("" if fold(name) == key else name for name in names))

    by_site = _rows_by_site(whole(likely_text), list(map(fold, names)).index(key), options)
    return {site: partial(source, rows) for site, rows in by_site.items()}


def _rows_by_site(table: RawTable, column: int, options: SplitFile) -> dict[str, Indices]:
    if fault := table.faults.get(column):
        raise_faults({options.split_by: Column(~table.is_filled(column), fault=fault)})
    sites, _ = labels_of(table.numbers[:, column], table.texts.get(column))
    if options.only:
        codes = {level_key(label): code for code, label in enumerate(sites.labels)}
        if absent := [name for name in options.only if level_key(name) not in codes]:
            raise InputError(
                f"No row of {options.file} has {quoted(absent)} in {options.split_by!r}. Correct "
                f"`only`.{suggestion(absent[0], sites.labels)}"
            )
        wanted = {level_key(name): name for name in options.only}
        if len(wanted) < len(options.only):
            raise InputError("`only` names one site twice, in two spellings. Remove one.")
        return {name: np.flatnonzero(sites.codes == codes[key]) for key, name in wanted.items()}
    if not sites.labels:
        raise InputError(
            f"No row of {options.file} names a site in {options.split_by!r}. Check the export, and "
            "that `split_by` names the hospitals' column."
        )
    if len(sites.labels) > min(MAX_SITES, max(table.rows / 2, 1)):
        raise InputError(
            f"{options.split_by!r} names over {MAX_SITES:,} sites, or has under two rows to a "
            "site. Check that `split_by` names the hospitals' column."
        )
    if np.any(sites.codes < 0):
        raise InputError(
            f"In {options.file}: {rows_without_a_site(sites, options.split_by)} Fill in the site. "
            f"Or, to leave out such rows, put `only: {yaml_list(sites.labels)}` beside `split_by`."
        )
    return {name: np.flatnonzero(sites.codes == code) for code, name in enumerate(sites.labels)}


def rows_without_a_site(sites: Labels, split_by: str) -> str:
    """Say in a sentence how many rows have no site, and where they are."""
    rows = np.flatnonzero(sites.codes < 0) + 1
    return (
        f"There is no site in {split_by!r} for {len(rows):,} of {len(sites.codes):,} rows "
        f"(counting from the header: {listed(list(map(str, rows)), 5)})."
    )
