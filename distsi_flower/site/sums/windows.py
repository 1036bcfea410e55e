"""The window method needs the range of each estimate over which a site's selection would hold."""

import math
from collections.abc import Iterator

import numpy as np

from distsi_flower.protocol.approved_study import ApprovedStudy
from distsi_flower.protocol.record import ReplyRecord
from distsi_flower.protocol.sums import Query, Shape
from distsi_flower.stats.estimates import finite
from distsi_flower.stats.window_path import find_windows

from .base import FittedRows, Sum
from .event import FirstSelectors, Margins, lasso_event


class WindowsReply(ReplyRecord):
    """Each term of the model has a window, or None where the part cannot identify it."""

    windows: tuple[Margins | None, ...]


class WindowsSum(Sum[WindowsReply]):
    """This sum is a window around each of the selecting part's estimates."""

    name = "windows"
    reply = WindowsReply
    adds_up = False

    first_selectors: FirstSelectors

    @classmethod
    def is_for(cls, study: ApprovedStudy) -> bool:
        return study.method == "window"

    @classmethod
    def words(cls, study: ApprovedStudy, *, selects: bool) -> Iterator[str]:
        if selects:
            yield (
                "For each term, a window: two numbers that say how far its estimate could move "
                "before the Lasso chose other columns."
            )

    def shapes(self, query: Query, *, selects: bool) -> dict[str, Shape]:
        return {"windows": [2] * len(query.model) if selects else []}

    def check(self, query: Query) -> None:
        if len(self.first_selectors) not in (0, len(query.model)):
            raise ValueError("the first selectors and the model differ in length")

    def guard(self, rows: FittedRows) -> None:
        """Allow it, since a window rests on all the rows of a part that has passed the rules."""

    def compute(self, rows: FittedRows) -> WindowsReply | None:
        if not rows.lasso:
            return None
        terms = np.arange(len(rows.query.columns))
        event = lasso_event(rows, terms, self.first_selectors)
        below, above = find_windows(event, terms < len(rows.query.model))
        pairs = zip(below.tolist(), above.tolist(), strict=True)
        return WindowsReply(
            windows=tuple(None if math.isnan(b) else (finite(b), finite(a)) for b, a in pairs)
        )
