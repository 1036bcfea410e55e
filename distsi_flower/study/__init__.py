"""This package holds studies and lotteries as analysts write them. No deployed site loads it."""

from .study import Study, load_study

__all__ = ["Study", "load_study"]
