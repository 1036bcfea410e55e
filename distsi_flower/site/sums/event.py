"""A site's selection event is what its Lasso chose. Windows and margins both measure it."""

import numpy as np
from pydantic import NonNegativeFloat

from distsi_flower.stats.arrays import Indices
from distsi_flower.stats.window_path import LassoEvent

from .base import FittedRows

Margins = tuple[NonNegativeFloat | None, NonNegativeFloat | None]
"""Margins say how far a number could fall and rise with the choice unchanged. None is no limit."""

FirstSelectors = tuple[tuple[int, str] | None, ...]
"""For each term of a union, they give the rows and the site of the first part to select it."""


def precedence(part: tuple[int, str]) -> tuple[int, str]:
    """Order the selecting parts by most rows first, and then by their sites' names."""
    rows, site = part
    return -rows, site


def lasso_event(rows: FittedRows, groups: Indices, firsts: FirstSelectors) -> LassoEvent:
    """Return the selecting part's event, in which its terms count by these `groups`."""
    assert rows.lasso
    (design, fit, penalties), eta = rows.lasso, rows.parts["selecting"].eta
    sample, columns = design.part, np.array(rows.query.columns)
    own, is_free = precedence((sample.rows, rows.site)), np.zeros(len(columns), dtype=bool)
    is_free[: len(firsts)] = [each is not None and precedence(each) < own for each in firsts]
    information = sample.cross_information(eta, columns)
    return LassoEvent(information, columns, fit, penalties, groups, is_free, sample.noise(eta))
