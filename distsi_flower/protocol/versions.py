"""The wire grows by its version and by a site's features, and still reads the earlier version.

The version changes only if an old message comes to mean something else. Anything new is a feature
in its place: a site lists those that it has, and only a study that uses one needs it.
"""

import json
from collections.abc import Collection
from typing import Any

from distsi_flower.errors import FederationError
from distsi_flower.phrases import listed
from distsi_flower.settings.model_keys import Task
from distsi_flower.stats.families import FAMILIES

PROTOCOL_VERSION = 2

OPTIONAL_KEYS = tuple(key for key, field in Task.model_fields.items() if field.exclude_if)

MOMENTS = "moments"
KEY_RENEWAL = "key renewal"
LOCAL_SPLINES = "local splines"
PRESPECIFIED = "prespecified plans"
REHEARSAL = "rehearsal"
COMPUTE = "compute"
TO_COUNT_FIRST = ("sum: counts", KEY_RENEWAL, COMPUTE)

_NEEDED_BY_NO_STUDY = (MOMENTS, KEY_RENEWAL, LOCAL_SPLINES, PRESPECIFIED, REHEARSAL, COMPUTE)
"""No study needs these features, and the centre uses each only if every site has it.

A transcript holds the sites' features, so an older one replays to the requests that it recorded.
"""

FEATURES = (
    *(f"family: {name}" for name in FAMILIES),
    *OPTIONAL_KEYS,
    *_NEEDED_BY_NO_STUDY,
)
"""A site of this release has these features, and those of its sums and of masking."""


def lack_in_words(needed: Collection[str], offered: Collection[str]) -> str | None:
    """Say what a site with only the `offered` features lacks, and the remedy, if it lacks any."""
    if lacking := [f"`{feature}`" for feature in needed if feature not in offered]:
        return (
            f"The release of distsi-flower there lacks {listed(lacking, 8)}, which this study "
            "uses. Ask the site to upgrade, or change the study."
        )
    return None


def check_version(version: int, sender: str, receiver: str) -> None:
    if version != PROTOCOL_VERSION:
        raise FederationError(
            f"{sender} speaks protocol {version}, and {receiver} speaks {PROTOCOL_VERSION}. "
            f"{sender if version < PROTOCOL_VERSION else receiver.capitalize()} should upgrade "
            "distsi-flower."
        ) from None


def upgraded(message: bytes) -> bytes:
    """Put a stored message in today's protocol. A damaged one is left for `decode` to refuse."""
    try:
        content = json.loads(message)
        if content["protocol"] != 1:
            return message
        if change := _FROM_VERSION_1.get(content["kind"]):
            change(content)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return message
    return json.dumps(content | {"protocol": PROTOCOL_VERSION}).encode()


def _describe(content: dict[str, Any]) -> None:
    """Keep only the task, where version 1 sent the whole study."""
    study = content.pop("study")
    content["task"] = {key: study[key] for key in Task.model_fields if key in study}


def _plan(content: dict[str, Any]) -> None:
    plan = content["plan"]
    study = plan["study"]
    _describe(plan)
    plan |= {key: study[key] for key in ("standardize", "penalty", "holdout_sites", "seed")}
    plan["has_intercept"] = study["intercept"] == "site"
    by_default = 0.0 if study["holdout_sites"] else 0.25
    plan["holdout"] = by_default if study["holdout"] is None else study["holdout"]


def _statistics(content: dict[str, Any]) -> None:
    """Ask for windows where a site of version 1 worked out from the study that they were due."""
    study, first_selectors = content["plan"]["study"], content.pop("first_selectors")
    _plan(content)
    has_point = content["point"] is not None or FAMILIES[study["family"]].is_quadratic
    if has_point and study["method"] == "window":
        content["extra"] = {"method": study["method"], "first_selectors": first_selectors}


def _features(content: dict[str, Any]) -> None:
    """Grant the features that a study needs, since the site answered or had its own reason."""
    content["features"] = ["method: window", *(f for f in FEATURES if f not in _NEEDED_BY_NO_STUDY)]


def _selection(content: dict[str, Any]) -> None:
    content["max_terms"] = content.pop("most_terms")


def _summaries(content: dict[str, Any]) -> None:
    for part in content["parts"].values():
        part["loglik_ratio"] = part.pop("gain")
        if windows := part.pop("windows", None):
            content["extra"] = {"method": "window", "windows": windows}


_FROM_VERSION_1 = {
    "describe": _describe,
    "tune": _plan,
    "select": _plan,
    "statistics": _statistics,
    "description": _features,
    "refusal": _features,
    "selection": _selection,
    "summaries": _summaries,
}
