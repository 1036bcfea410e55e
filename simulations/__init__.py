"""Experiments measure the methods on simulated studies, whose truth is known."""

from .designs import PaperDesign, RareLevels, UnlikeHospitals
from .experiment import Experiment, load_experiment
from .lottery import LOTTERY_TESTS, LotteryDesign
from .runner import run_experiment
from .summary import summary_text
from .truth import covers, selected_model_truth

__all__ = [
    "LOTTERY_TESTS",
    "Experiment",
    "LotteryDesign",
    "PaperDesign",
    "RareLevels",
    "UnlikeHospitals",
    "covers",
    "load_experiment",
    "run_experiment",
    "selected_model_truth",
    "summary_text",
]
