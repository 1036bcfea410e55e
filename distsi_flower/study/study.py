"""A study has these keys, and is read from a YAML file."""

import os
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted, suggestion
from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.settings.fields import Names, is_unused
from distsi_flower.settings.files import DataFile, Sites, SplitFile
from distsi_flower.settings.loading import load_keys
from distsi_flower.settings.model_keys import ModelKeys, Penalty

from .aggregation import Aggregation
from .key_help import with_keys_in_docstring

_DEFAULT_HOLDOUT = 0.25

# Only the robust method takes these, and each makes it the default.
_ROBUST_KEYS = (
    "cluster",
    "time",
    "splines",
    "interactions",
    "incomplete",
    "selection",
    "secure_sums",
)


@with_keys_in_docstring
class Study(ModelKeys):
    """A Study is one analysis, fixed beforehand: its outcome, candidates, sites and settings.

    Read one from a file with `load_study`, or give the keys here. It cannot be changed afterwards.

    Parameters
    ----------
    **keys
        The keys of a study file. Each becomes an attribute of the same name.

    Raises
    ------
    InputError
        If a key is unknown or missing, has an unusable value, or contradicts another.

    Examples
    --------
    >>> from distsi_flower import Study
    >>> study = Study(outcome="dead", family="binomial", sites=["leeds", "york"])
    >>> study.method, study.level
    ('mle', 0.95)
    """

    sites: Sites
    """The sites and their data: `{name: file}`, with paths from the study file's folder; or
    `{file: all.csv, split_by: hospital, only: [a, b]}`, where `only` is optional; or, deployed,
    a list of names. A file may have [reading options](data.md#formats)."""
    holdout: Annotated[float, Field(ge=0, lt=1)] | None = None
    """The share of each site's rows kept out of selection: by default 0.25. Beside
    `holdout_sites` the default is 0, except under `method: robust`. All rows are used for
    inference. Under `selection: joint` it is the share of the information that noise hides."""
    holdout_sites: Names = ()
    """Sites that do not select."""
    aggregation: Aggregation = "union"
    """The [rule](study-file.md#aggregation) by which the sites' choices become one model."""
    method: Literal["robust", "mle", "paper", "window"] = "mle"
    """The [method](../README.md#which-method) that allows for the selection: `robust`, `mle`,
    `window` or `paper`."""
    selection: Literal["sites", "joint"] = Field(default="sites", exclude_if="sites".__eq__)
    """Where the Lasso runs: at each of the `sites`, or once on all their rows, which is
    [`joint`](joint.md) and suits many small sites. That needs `method: robust`, which then becomes
    the default."""
    secure_sums: bool = Field(default=False, exclude_if=is_unused)
    """Whether the centre sees [only totals](secure-sums.md) over the sites, after the describe
    round. It needs `selection: joint`."""
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    """The intervals' confidence level."""
    on_site_failure: Literal["stop", "continue"] = "stop"
    """What to do when a site does not answer: `stop`, or `continue`, which begins again without
    it."""

    @property
    def is_joint(self) -> bool:
        """A study is joint if one Lasso runs on all the sites' rows."""
        return self.uses("selection")

    @property
    def holdout_share(self) -> float:
        """Each selecting site holds out this share of its rows."""
        if self.holdout is not None:
            return self.holdout
        is_spared = self.holdout_sites and self.method != "robust"
        return 0.0 if is_spared else _DEFAULT_HOLDOUT

    @property
    def scope(self) -> ApprovedStudy:
        """The scope is all that changes what a site computes, and so needs its approval."""
        rule, is_robust = self.aggregation, self.method == "robust"
        return ApprovedStudy(
            task=self.task,
            method=self.method,
            aggregation=rule if isinstance(rule, str) else rule.model_dump(mode="json"),
            has_intercept=self.intercept == "site",
            standardize=self.standardize,
            penalty=self.penalty,
            holdout=self.holdout_share,
            holdout_sites=self.holdout_sites,
            seed=self.seed,
            needs_split=is_robust,
            penalty_after_forced=is_robust,
            is_joint=self.is_joint,
            is_secure=self.secure_sums,
        )

    def at_one_site(self, name: str) -> "Study":
        """Return the nearest study that one site can run alone."""
        alone = {
            "sites": (name,),
            "holdout_sites": (),
            "holdout": self.holdout_share,
            "aggregation": "union",
            "method": "mle" if self.method == "paper" else self.method,
            "penalty": Penalty(multiplier=1.0) if self.penalty.tuning_site else self.penalty,
        }
        return self.model_copy(update=alone)

    def on_sites(self, names: tuple[str, ...]) -> "Study":
        """Return the study with these names in place of its files, if the sites it names exist."""
        aside = dict.fromkeys(self.holdout_sites, "holdout_sites")
        if tuner := self.penalty.tuning_site:
            if tuner in aside:
                raise InputError(
                    f"{tuner!r} is in both `tuning_site` and `holdout_sites`. Choose one."
                )
            aside[tuner] = "tuning_site"
        for name, key in aside.items():
            if name not in names:
                raise InputError(
                    f"`{key}` names {name!r}, which is not a site."
                    f"{suggestion(name, names)} The sites are {quoted(names)}."
                )
        if set(names) <= set(aside):
            raise InputError(
                "Every site is in `holdout_sites` or is the `tuning_site`, so none is left to "
                "select predictors. Free at least one."
            )
        return self.model_copy(update={"sites": tuple(sorted(names))})

    def fingerprint(self) -> str:
        """Return text that changes when the study does, or one of its files."""
        files = self.sites.values() if isinstance(self.sites, dict) else [self.sites]
        paths = [each.file if isinstance(each, DataFile) else each for each in files]
        stats = [
            path.stat() for path in paths if isinstance(path, Path) and os.access(path, os.R_OK)
        ]
        return f"{self.model_dump_json()} {[(each.st_size, each.st_mtime_ns) for each in stats]}"

    def _roles(self) -> dict[str, tuple[str, ...]]:
        split_by = (self.sites.split_by,) if isinstance(self.sites, SplitFile) else ()
        return {"sites.split_by": split_by} | super()._roles()

    @model_validator(mode="before")
    @classmethod
    def _send_reading_options_to_their_site(cls, given: object) -> object:
        for key in given if isinstance(given, dict) else ():
            if key in DataFile.model_fields and key != "file":
                raise ValueError(
                    f"`{key}` says how one site's file is read, so it goes beside that file, as in "
                    f"`sites: {{leeds: {{file: leeds.csv, {key}: ...}}}}`."
                )
        return given

    @model_validator(mode="before")
    @classmethod
    def _choose_the_method(cls, given: object) -> object:
        if isinstance(given, dict) and any(cls.is_in_use(k, given.get(k)) for k in _ROBUST_KEYS):
            return {"method": "robust"} | given
        return given

    @model_validator(mode="after")
    def _refuse_keys_of_another_method(self) -> Self:
        for key in filter(self.uses, _ROBUST_KEYS if self.method != "robust" else ()):
            raise ValueError(
                f"`{key}` needs `method: robust`, and the method is {self.method}. Change "
                f"`method`, or remove `{key}`."
            )
        return self

    @model_validator(mode="after")
    def _refuse_what_joint_selection_rules_out(self) -> Self:
        if self.secure_sums and not self.is_joint:
            raise ValueError("`secure_sums` needs `selection: joint`. Add it.")
        if self.secure_sums and self.on_site_failure == "continue":
            raise ValueError(
                "`secure_sums` cannot go on without a site, since the two totals would differ by "
                "that site's summaries. Remove `on_site_failure`."
            )
        meaningless = {
            "aggregation": self.aggregation != "union",
            "holdout_sites": self.holdout_sites,
            "tuning_site": self.penalty.tuning_site,
            "per_row": self.penalty.per_row,
            "standardize": not self.standardize,
        }
        for key in filter(meaningless.get, meaningless if self.is_joint else ()):
            raise ValueError(
                f"`{key}` has no meaning under `selection: joint`, which runs one standardised "
                "Lasso on all the sites' rows, with the penalty's `multiplier`. Remove it."
            )
        if self.is_joint and not self.holdout_share:
            raise ValueError(
                "under `selection: joint`, `holdout` is the share of the information that the "
                "selection does not see. Set it above 0, or remove it."
            )
        return self

    @model_validator(mode="after")
    def _require_rows(self) -> Self:
        if not self.sites:
            raise ValueError("`sites` is empty. Name at least one site.")
        if self.method == "robust" and not self.holdout_share:
            raise ValueError(
                f"`method: {self.method}` needs each site that selects to hold rows out. Set "
                "`holdout` above 0, or remove it."
            )
        has_held_out_rows = self.holdout_share or self.holdout_sites
        if self.method == "paper" and not has_held_out_rows:
            raise ValueError(
                f"`method: {self.method}` needs held-out rows. Set `holdout` above 0, name "
                "`holdout_sites`, or use `method: mle`."
            )
        return self


def load_study(path: str | os.PathLike[str], /, **overrides: object) -> Study:
    """Read and check a study file.

    Parameters
    ----------
    path : str or path-like
        The YAML file. Paths inside it start from its folder.
    **overrides
        Keys of `Study`, each of which replaces the file's. A dotted key, as in
        `**{"sites.only": ["a"]}`, replaces one entry inside a key.

    Returns
    -------
    Study
        The study, for `analyze` or `DistSI`. The sites' files have not been opened yet.

    Raises
    ------
    InputError
        If the file cannot be read, or is not a valid study.

    Examples
    --------
    >>> from pathlib import Path
    >>> from distsi_flower import load_study
    >>> text = "{outcome: dead, family: binomial, sites: {leeds: leeds.csv, york: york.csv}}"
    >>> _ = Path("study.yaml").write_text(text)
    >>> study = load_study("study.yaml", level=0.9)
    >>> study.outcome, study.level
    ('dead', 0.9)
    """
    return load_keys(Study, Path(path), overrides)
