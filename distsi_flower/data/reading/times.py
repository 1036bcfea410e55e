"""Stata, SPSS and SAS store dates, times and durations as numbers with a display format.

pyreadstat can convert them, but it gives up the whole file for one date beyond the year 9999, and
it drops the whole days of a duration.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from distsi_flower.stats.arrays import Floats

_DAY = 86_400
_FIRST_DAY, _LAST_DAY = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")
_LONGEST = (_LAST_DAY - _FIRST_DAY) / np.timedelta64(1, "s")


class _Program(NamedTuple):
    """A program has an origin, units in seconds, and patterns for the names of its formats.

    A column with one of the `other_dates`, such as a month, keeps the numbers that the file stores.
    """

    origin: str
    date_unit: float
    time_unit: float
    dates: str
    datetimes: str
    times: str
    durations: str | None
    other_dates: str


_STATA = _Program(
    origin="1960-01-01",
    date_unit=_DAY,
    time_unit=0.001,
    dates="%td|%d|%tdD_m_Y|%tdCCYY-NN-DD",
    datetimes="%t[cC]",
    times="%tcHH:MM(:SS)?",
    durations=None,
    other_dates="%-?(t[cCdwmqhb]|d).*",
)
_SPSS = _Program(
    origin="1582-10-14",
    date_unit=1,
    time_unit=1,
    dates="[AEJS]?DATE",
    datetimes="DATETIME|YMDHMS",
    times="TIME",
    durations="DTIME",
    other_dates="[QM]O?YR|WKYR",
)
_SAS = _Program(
    origin="1960-01-01",
    date_unit=_DAY,
    time_unit=1,
    dates="(DT)?DATE|WEEKDAT[EX]|(MMDDYY|DDMMYY)[BCDNPS]?|YYMMDD[BDNPS]?|(IS|E|B)8601DA",
    datetimes="DATETIME|(DATE|MDY)AMPM|(IS|E|B)8601DT|B8601DN",
    times="TIME|HHMM|TOD|TIMEAMPM|(IS|E|B)8601TM",
    durations=None,
    other_dates=r"(DT)?(MONYY|MMYY|YYM|YYQ|WKDAT)\w*|WORDDAT[EX]|JULIAN|NLDAT\w+|(IS|E|B)8601\w+",
)
_PROGRAMS = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "sas7bdat": _SAS, "xport": _SAS}


def as_displayed(numbers: pd.Series, display: str, kind: str) -> pd.Series | None:
    """Return the dates, times or durations that a column's format shows, or None if it shows none.

    A date beyond the calendar becomes its first or last day. No study computes with a date.
    """
    program = _PROGRAMS[kind]

    def is_among(formats: str | None) -> bool:
        return bool(formats and re.fullmatch(rf"({formats})\d*\.?\d*", display))

    def spans(unit: float) -> pd.Series:
        seconds: Floats = np.clip(unit * numbers.to_numpy(dtype=float), -_LONGEST, _LONGEST)
        return pd.Series(np.rint(1e6 * seconds).astype("timedelta64[us]"), index=numbers.index)

    def moments(unit: float) -> pd.Series:
        since = np.datetime64(program.origin) + spans(unit).to_numpy()
        return pd.Series(np.clip(since, _FIRST_DAY, _LAST_DAY), index=numbers.index)

    if is_among(program.dates):
        return pd.Series(moments(program.date_unit).dt.date)
    if is_among(program.datetimes):
        return moments(program.time_unit)
    if is_among(program.durations):
        return spans(program.time_unit)
    if is_among(program.times):
        # These formats serve for lengths of time too, and then run past midnight.
        is_clock = (program.time_unit * numbers.dropna().astype(float)).between(0, _DAY, "left")
        if is_clock.all():
            return pd.Series(moments(program.time_unit).dt.time)
        return spans(program.time_unit)
    return numbers if is_among(program.other_dates) else None
