"""Simulated studies whose truth is known, for checking the methods."""

from .coverage import coverage
from .designs import PaperDesign, UnlikeHospitals
from .truth import covers, selected_model_truth

__all__ = ["PaperDesign", "UnlikeHospitals", "coverage", "covers", "selected_model_truth"]
