"""This module drafts the `sites` of a study file."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from distsi_flower.data.columns import labels_named
from distsi_flower.data.patterns import MARKERS
from distsi_flower.data.raw import Labels, RawTable
from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted
from distsi_flower.spelling import fold

from .draft_yaml import yaml_list, yaml_text
from .sources import rows_without_a_site

Options = Mapping[str, str]
"""Options say how to read a file, each as it is written in YAML."""


def relative_paths(files: Sequence[Path], folder: Path) -> list[str]:
    paths = [Path(os.path.relpath(file.resolve(), folder.resolve())).as_posix() for file in files]
    if len(set(paths)) < len(paths):
        raise InputError("A file is given twice, so its patients would count twice. Give it once.")
    return paths


def site_names(files: Sequence[Path], paths: list[str]) -> list[str]:
    names = [Path(re.sub(r"\.(gz|zip)$", "", file.name)).stem for file in files]
    for longer in ([file.resolve().parent.name for file in files], paths):
        if len(set(map(fold, names))) < len(names) or {*names} & {"file", "split_by", "only"}:
            names = longer
    return names


def split_sites(table: RawTable, split_by: str) -> tuple[Labels, str | None]:
    """Return each row's site, and a warning if some rows have none. NA and its like are no site."""
    labels = labels_named(table, split_by)
    sites = labels.dropping(MARKERS)
    if not sites.labels:
        raise InputError(f"No row names a site in {split_by!r}. Check `--split-by`.")
    if (sites.codes >= 0).all():
        return sites, None
    warning = (
        f"{rows_without_a_site(sites, split_by)} The draft lists the sites under `only`, so the "
        "study leaves out such rows, and any site that is added later. To use them, fill in their "
        "site and remove `only`."
    )
    if markers := [label for label in labels.labels if fold(label) in MARKERS]:
        warning += f" If {quoted(markers)} is a site's name, add it to `only`."
    return sites, warning


def on_files(names: Sequence[str], paths: Sequence[str], options: Sequence[Options]) -> list[str]:
    entries = zip(names, paths, options, strict=True)
    return ["sites:", *(f"  {yaml_text(name)}: {_entry(path, own)}" for name, path, own in entries)]


def on_split_file(path: str, options: Options, split_by: str, only: Sequence[str]) -> list[str]:
    stated = {**options, "split_by": yaml_text(split_by)}
    return [f"sites: {_entry(path, stated | {'only': yaml_list(only)} if only else stated)}"]


def _entry(path: str, options: Options) -> str:
    stated = "".join(f", {key}: {value}" for key, value in options.items())
    return f"{{file: {yaml_text(path)}{stated}}}" if stated else yaml_text(path)
