"""The study: what to model, on which sites, by which method."""

from .keys import Penalty, SplitFile, Study
from .loading import load_study, parse_assignments
from .validation import validate

__all__ = ["Penalty", "SplitFile", "Study", "load_study", "parse_assignments", "validate"]
