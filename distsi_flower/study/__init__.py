"""The settings that people write: the study, a site's file and a site's policy."""

from .files import DataFile, SplitFile
from .keys import Study
from .loading import load_study, parse_assignments
from .model_keys import Penalty
from .policy import Policy
from .validation import validate

__all__ = [
    "DataFile",
    "Penalty",
    "Policy",
    "SplitFile",
    "Study",
    "load_study",
    "parse_assignments",
    "validate",
]
