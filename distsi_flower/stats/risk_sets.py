"""A site finds here who is at risk at each event time, and sums over them by running totals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # Loads `sparse` on first use.

from .arrays import Floats, Indices, Mask


class RiskSets:
    """RiskSets hold some rows' risk sets, one for each distinct time at which there is an event.

    Parameters
    ----------
    follow_up : (rows, 2)
        The ranks of each row's entry and of its time. It is at risk after the first, up to and
        including the second. Only the order of times matters, so no time itself is known here.
    is_event : (rows,)
        Whether the row's follow-up ended in an event.

    Attributes
    ----------
    events
        The rows with an event, in order of time. `event_times` has the risk set of each.
    ties
        The number of events at each event time.
    first, end
        Each row is in the risk sets from `first` to before `end`, which may be none.
    """

    def __init__(self, follow_up: Indices, is_event: Mask) -> None:
        self.follow_up = follow_up
        events = np.flatnonzero(is_event)
        self.events = events[np.argsort(follow_up[events, 1], kind="stable")]
        times, self.event_times, self.ties = np.unique(
            follow_up[self.events, 1], return_inverse=True, return_counts=True
        )
        self.first, self.end = np.searchsorted(times, follow_up.T, side="right")

    @property
    def is_ever_at_risk(self) -> Mask:
        return np.asarray(self.first < self.end)

    @cached_property
    def _tie_starts(self) -> Indices:
        return np.cumsum(self.ties) - self.ties

    @cached_property
    def tie_shares(self) -> Floats:
        """Each of `events` has here the share of those tied with it that come before it."""
        before = np.arange(len(self.events)) - self._tie_starts[self.event_times]
        return np.asarray(before / self.ties[self.event_times])

    def over_ties(self, by_event: Floats) -> Floats:
        """Sum the values of `events` at each event time."""
        if len(self.ties) == len(self.events):
            return by_event
        return np.asarray(np.add.reduceat(by_event, self._tie_starts))

    def over_rows(self, by_row: Floats) -> Floats:
        """Sum values of (rows, ...) over each risk set, to give (event times, ...)."""
        sums = np.zeros((len(self.ties), *by_row.shape[1:]))
        for runs in self._runs:
            sums += runs.running(runs.binned(by_row), is_backward=runs.is_backward)[: len(sums)]
        return sums

    def over_times(self, by_time: Floats) -> Floats:
        """Sum values of (event times, ...) over each row's follow-up, to give (rows, ...)."""
        shape = by_time.shape[1:]
        if not self.first.any():
            running = np.concatenate([np.zeros((1, *shape)), by_time.cumsum(axis=0)])
            return np.asarray(running.take(self.end, axis=0))
        sums = np.zeros((len(self.first), *shape))
        for runs in self._runs:
            padded = np.concatenate([by_time, np.zeros((runs.shape[0] - len(by_time), *shape))])
            sums[runs.rows] += runs.running(padded, is_backward=not runs.is_backward)[runs.times]
        return sums

    @cached_property
    def _runs(self) -> list["_Runs"]:
        """Each row's risk sets form one or two runs that stop at the edge of a block of times.

        With delayed entry, the usual way is to take those who have yet to enter from those who
        have yet to leave. That loses every digit where late entrants have far greater hazards. So
        nothing is subtracted here. A follow-up is cut where its first and last risk sets first
        differ in binary, and each half is then a running total within its block.
        """
        rows, count = np.flatnonzero(self.is_ever_at_risk), len(self.ties)
        first, last = self.first[rows], self.end[rows] - 1
        highest_bit = np.maximum(np.frexp(1.0 * (first ^ last))[1] - 1, 0)
        sizes = np.where(first == 0, count, 2**highest_bit)
        found = []
        for times, is_backward, has_run in (
            (last, True, first <= last),
            (first, False, (first > 0) & (first < last)),
        ):
            for size in np.unique(sizes[has_run]).tolist():
                own = has_run & (sizes == size)
                shape = -(-count // size) * size, len(self.first)
                found.append(_Runs(rows[own], times[own], size, is_backward, shape))
        return found


@dataclass(frozen=True)
class _Runs:
    """These `rows` are at risk from their `times` to one edge of a block of `size` event times.

    `shape` counts the event times, in whole blocks, and all the rows.
    """

    rows: Indices
    times: Indices
    size: int
    is_backward: bool
    shape: tuple[int, int]

    def binned(self, by_row: Floats) -> Floats:
        """Sum at each event time the values of the rows whose run has its end there."""
        if by_row.ndim == 1:
            sums = np.bincount(self.times, by_row[self.rows], self.shape[0])
            return sums.astype(float, copy=False)
        return np.asarray(self._bins @ by_row)

    @cached_property
    def _bins(self) -> "scipy.sparse.csc_array":
        starts = np.bincount(self.rows + 1, minlength=self.shape[1] + 1).cumsum()
        return scipy.sparse.csc_array((np.ones(len(self.rows)), self.times, starts), self.shape)

    def running(self, by_time: Floats, *, is_backward: bool) -> Floats:
        """Take running totals within each block, in place."""
        blocks = by_time.reshape(len(by_time) // self.size, self.size, *by_time.shape[1:])
        blocks = blocks[:, ::-1] if is_backward else blocks
        np.cumsum(blocks, axis=1, out=blocks)
        return by_time
