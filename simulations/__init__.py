"""Simulated studies whose truth is known, for checking the methods."""

from .coverage import coverage
from .designs import PaperDesign, RareLevels, UnlikeHospitals
from .truth import covers, selected_model_truth

__all__ = [
    "PaperDesign",
    "RareLevels",
    "UnlikeHospitals",
    "coverage",
    "covers",
    "selected_model_truth",
]
