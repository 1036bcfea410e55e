"""This module drafts a first study file from the analyst's own files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distsi_flower.data.columns import Catalogue, ColumnReader, labels_named
from distsi_flower.data.patients import repeated_identifiers
from distsi_flower.data.patterns import MARKERS, MAX_CODES, is_named_as_patient, yes_no_groups
from distsi_flower.data.raw import Labels, RawTable
from distsi_flower.data.reading import read_table
from distsi_flower.data.reading.workbook import SheetError
from distsi_flower.data.table import Predictors
from distsi_flower.errors import SEE_SITE_LOG, InputError
from distsi_flower.phrases import quoted
from distsi_flower.settings.files import DataFile
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import fold, level_key
from distsi_flower.stats.arrays import Indices, Mask

from . import Study
from .draft_method import SitePatients, costly_columns, on_incomplete_rows, on_method
from .draft_outcome import on_outcome
from .draft_sites import Options, on_files, on_split_file, relative_paths, site_names, split_sites
from .draft_yaml import comment, yaml_list, yaml_quoted, yaml_text

_OPTIONS = """\
# always_include: [age]       # stay in the model, whatever the Lasso does
# exposure: days              # for counts: its log is added to the linear predictor
# where: {age: {min: 18}}     # the patients to include
# transform: {crp: log}       # or log1p, or sqrt
# splines: {age: 4}           # a curve with four knots, in place of a straight line
# interactions: [[arm, sex]]  # whether one column's effect depends on another
"""

# A column of yes and no may also have a level or two such as "unsure".
_MAX_YES_NO_LEVELS = 4


class _Site(NamedTuple):
    """A site has its `rows` with an outcome, and the candidate columns of its file."""

    name: str
    table: RawTable
    predictors: Predictors
    rows: Indices


class Draft(NamedTuple):
    """A Draft is a study file's `text`, with `warnings` of the rows and columns it leaves out."""

    text: str
    warnings: list[str]


def draft_study(
    files: Sequence[Path],
    outcome: str,
    split_by: str | None,
    *,
    folder: Path,
    time: str | None = None,
    entry: str | None = None,
) -> Draft:
    """Draft a study file that will be saved in `folder`."""
    given = {"outcome": outcome, "split_by": split_by, "time": time, "entry": entry}
    named = {key: name for key, name in given.items() if name is not None}
    if len(set(map(fold, named.values()))) < len(named):
        raise InputError(f"One column has two roles among {quoted(named.values())}. Name another.")
    options, tables = zip(*(_read(file, named) for file in files), strict=True)
    paths = relative_paths(files, folder)
    names = site_names(files, paths)
    warnings = [
        f"The last row of {file} has a word such as Total, but its numbers are like a patient's. "
        "The draft takes it for one, with `summary_rows: none`. If it is not, remove the row."
        for file, stated in zip(files, options, strict=True)
        if "summary_rows" in stated
    ]
    site_of, on_sites = None, on_files(names, paths, options)
    if split_by:
        site_of, warning = split_sites(tables[0], split_by)
        on_sites = on_split_file(paths[0], options[0], split_by, site_of.labels if warning else ())
        warnings += filter(None, [warning])
    markers = _markers_among_numbers(tables, outcome)
    markers = {name: each for name, each in markers.items() if fold(name) != fold(split_by or "")}
    study = Study.model_validate(
        {"outcome": outcome, "family": "gaussian", "sites": ["all"], "missing_values": markers}
        | {"exclude": [name for name in named.values() if name != outcome]}
    )
    unusable: dict[str, str] = {}
    unreadable: dict[str, None] = {}
    sites: list[_Site] = []
    for own_name, table in zip(names, tables, strict=True):
        reader = ColumnReader(table, study, Policy())
        found = Predictors(reader)
        own = site_of or Labels(np.zeros(table.rows, dtype=np.int32), (own_name,))
        is_known = ~reader.read(reader.catalogue.find(outcome, "outcome"), as_labels=True).missing
        for code, name in enumerate(own.labels):
            sites.append(_Site(name, table, found, np.flatnonzero(is_known & (own.codes == code))))
        unusable |= {name: why.replace("_", " ") for name, why in found.left_out.items()}
        for name, column in found.columns.items():
            if column.fault == "twice":
                unusable[name] = "several columns have this name"
            elif column.fault:
                unreadable[name] = None
    cluster, on_patients = _cluster(sites, named.values())
    unusable = {name: why for name, why in unusable.items() if fold(name) != fold(cluster or "")}
    shared = set.intersection(*(set(map(fold, site.predictors.positions)) for site in sites))
    usable = shared - set(map(fold, unusable))
    outcomes = {site.name: labels_named(site.table, outcome).on(site.rows) for site in sites}
    model = on_outcome(named, tables, outcomes, _columns_of_numbers(sites[0], usable))
    cohorts = [
        SitePatients(_patient_ids(site, cluster), model.events[site.name], gaps)
        for site, gaps in zip(sites, _gaps(sites, usable), strict=True)
    ]
    costly, on_gaps = costly_columns(cohorts, has_events=model.has_events)
    cohorts, unusable = [each.without(costly) for each in cohorts], unusable | costly
    lines = [
        "# Drafted by `distsi init`. Check each line, and then run `distsi check` on this file.",
        "format: 1",
        "",
        f"outcome: {yaml_text(outcome)}",
        *model.lines,
        "",
        *_checks(warnings),
        *on_sites,
        "",
        *on_patients,
        "# Every other column is a candidate. Exclude any that was recorded after the outcome.",
        *_checks(on_gaps),
        "exclude:" if unusable else "exclude: []",
        *(f"  - {yaml_text(name)}  # {why}" for name, why in unusable.items()),
        "",
        "# Text that stands for a missing value. Add codes by column, as in {chol: [0]}.",
        "missing_values:" if markers else "missing_values: {}",
        *(f"  {yaml_text(name)}: {yaml_list(values)}" for name, values in markers.items()),
    ]
    if unreadable:
        lines += [f"# Still unreadable as numbers: {quoted(unreadable)}. `distsi check` says why."]
    lines += on_incomplete_rows(cohorts)
    lines += ["", "# Columns whose numbers are codes, and not amounts."]
    if codes := _possible_codes(tables, study):
        lines.append(f"# These have few values, and may belong here: {yaml_list(codes)}")
    references = _no_levels(sites, usable - set(map(fold, costly)))
    lines += [
        "categorical: []",
        "",
        "# The level with which a column's other levels are compared. By default, its commonest.",
        "reference:" if references else "reference: {}",
        *(f"  {yaml_text(name)}: {yaml_quoted(level)}" for name, level in references.items()),
        "",
        _OPTIONS,
        *on_method(cohorts, needs_robust=bool(cluster or time)),
        "level: 0.95",
        "seed: 0",
    ]
    return Draft("\n".join(lines) + "\n", warnings + on_gaps)


def _checks(warnings: Iterable[str]) -> list[str]:
    return [line for warning in warnings for line in comment(f"CHECK: {warning}")]


def _read(file: Path, named: Mapping[str, str]) -> tuple[Options, RawTable]:
    """Return the options that the study must state, and the table. `named` has columns by key."""
    options = {}
    as_text = [fold(named["split_by"])] if "split_by" in named else []
    try:
        try:
            table = read_table(DataFile(file=file), as_text)
        except SheetError as error:
            sheet, table = _sheet_with(named["outcome"], file, error.titles, as_text)
            options["sheet"] = yaml_text(sheet)
        for key, name in named.items():
            Catalogue(table, Policy()).find(name, key)
    except InputError as error:
        raise InputError(f"In {file}: {_cause(error)}") from None
    if "total" in table.faults.values():
        options["summary_rows"] = "none"
        table = replace(table, faults={j: f for j, f in table.faults.items() if f != "total"})
    return options, table


def _sheet_with(
    outcome: str, file: Path, titles: Sequence[str], as_text: Sequence[str]
) -> tuple[str, RawTable]:
    tables: dict[str, RawTable] = {}
    faults = []
    for title in titles:
        try:
            table = read_table(DataFile(file=file, sheet=title), as_text)
        except InputError as error:
            faults.append(f" On {title!r}: {_cause(error)}")
            continue
        if fold(outcome) in map(fold, table.names):
            tables[title] = table
    # A codebook or a summary may be headed by the same names, but it is short.
    long = {title: each for title, each in tables.items() if each.rows >= Policy().fewest_rows}
    found = long or tables
    if len(found) > 1:
        raise InputError(
            f"The sheets {quoted(found)} each have a column {outcome!r}. Save the right one as a "
            "file of its own."
        )
    if not found:
        raise InputError(
            f"No sheet that can be read has a column {outcome!r}. The sheets with something on "
            f"them are {list(titles)}. Check `--outcome`.{''.join(faults)}"
        )
    return found.popitem()


def _cause(error: InputError) -> str:
    """Return the error with its detail, since the user reads their own file and has no site log."""
    return str(error).removesuffix(SEE_SITE_LOG) + getattr(error, "detail", "")


def _markers_among_numbers(tables: Sequence[RawTable], outcome: str) -> dict[str, list[str]]:
    texts: dict[str, set[str]] = {}
    names: dict[str, str] = {}
    for table in tables:
        for j, name in enumerate(table.names):
            if name and (fold(name) == fold(outcome) or not np.isnan(table.numbers[:, j]).all()):
                names.setdefault(fold(name), name)
            if j in table.texts:
                found = (label for label in table.texts[j].labels if fold(label) in MARKERS)
                texts.setdefault(fold(name), set()).update(found)
    return {name: sorted(texts[key]) for key, name in names.items() if texts.get(key)}


def _possible_codes(tables: Sequence[RawTable], study: Study) -> list[str]:
    values: dict[str, tuple[str, set[float]]] = {}
    for table in tables:
        for name, numbers in zip(table.names, table.numbers.T, strict=True):
            seen = values.setdefault(fold(name), (name, set()))[1]
            seen.update(np.unique(numbers[~np.isnan(numbers)])[: MAX_CODES + 1].tolist())
    taken = {"", *map(fold, (study.outcome, *study.exclude))}
    return [
        name
        for key, (name, seen) in values.items()
        if key not in taken and 2 < len(seen) <= MAX_CODES and all(map(float.is_integer, seen))
    ]


def _cluster(sites: Sequence[_Site], taken: Iterable[str]) -> tuple[str | None, list[str]]:
    """Return the column that the study gives as `cluster`, if any, and the lines about it.

    Only a patient's own number is taken unasked. Another identifier may be a ward's or a stay's.
    """
    reserved = set(map(fold, taken))
    repeated = [
        name
        for _, table, _, rows in sites
        for name in repeated_identifiers(table, rows, range(len(table.names)))
        if fold(name) not in reserved
    ]
    if not repeated:
        return None, []
    name = max(repeated, key=is_named_as_patient)
    line = f"cluster: {yaml_text(name)}"
    if not all(list(map(fold, site.table.names)).count(fold(name)) == 1 for site in sites):
        advice = "If it numbers the patients, give every file one such column, and remove the #."
    elif not is_named_as_patient(name):
        advice = "If it numbers the patients, remove the #."
    else:
        return name, ["# CHECK: this repeats, so a patient seems to have several rows.", line, ""]
    return None, [f"# CHECK: this repeats. {advice}", f"# {line}", ""]


def _columns_of_numbers(site: _Site, usable: set[str]) -> list[str]:
    return [
        name
        for name, j in site.predictors.positions.items()
        if fold(name) in usable and len(np.unique(site.table.numbers[:, j])) > MAX_CODES
    ]


def _patient_ids(site: _Site, cluster: str | None) -> Indices:
    if not cluster:
        return site.rows
    return labels_named(site.table, cluster).codes[site.rows].astype(np.intp)


def _gaps(sites: Sequence[_Site], usable: set[str]) -> list[dict[str, Mask]]:
    names = {fold(name): name for name in sites[0].predictors.positions}
    gaps = [
        {
            names[fold(name)]: column.missing[site.rows]
            for name, column in site.predictors.columns.items()
            if fold(name) in usable
        }
        for site in sites
    ]
    # A column that is empty everywhere is left out, and so costs no row.
    empty = {name for name in gaps[0] if all(name in own and own[name].all() for own in gaps)}
    return [{name: own[name] for name in own if name not in empty} for own in gaps]


def _no_levels(sites: Sequence[_Site], usable: set[str]) -> dict[str, str]:
    """Return how the sites write no, for each column of yes and no that they all have."""
    names: dict[str, str] = {}
    counts: dict[str, list[dict[str, int]]] = {}
    for _, _, predictors, rows in sites:
        for name, column in predictors.columns.items():
            if column.labels and fold(name) in usable:
                at_site = zip(column.labels.labels, column.labels.on(rows).counts(), strict=True)
                counts.setdefault(names.setdefault(fold(name), name), []).append(dict(at_site))
    return {name: level for name, each in counts.items() if (level := _no_level(each))}


def _no_level(counts: Sequence[Mapping[str, int]]) -> str | None:
    """Return a label for no that some site has enough rows to show, from each site's counts."""
    groups = yes_no_groups([set(map(level_key, each)) for each in counts])
    if len(groups) < 2 or max(map(len, counts)) > _MAX_YES_NO_LEVELS:
        return None
    shown = (label for each in counts for label in each if each[label] >= Policy().min_patients)
    return next((label for label in shown if level_key(label) in groups[1]), None)
