"""These patterns recognise numbers, dates, identifiers and missing values in cells and names."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

import numpy as np

from distsi_flower.stats.arrays import Floats

MINUS = "\u2212"
SPACERS = " \u00a0\u202f'\u2019"

# As Excel, LibreOffice and Google Sheets write them in English, and then in German, French,
# Spanish, Portuguese, Italian, Dutch, the Nordic languages, Polish and Czech.
_SPREADSHEET_ERRORS = """
    #n/a #value! #div/0! #ref! #name? #num! #null! #spill! #calc! #field! #blocked! #connect!
    #busy! #unknown! #getting_data #error! err:502 err:503 err:504 err:522 err:523
    #nv #wert! #bezug! #zahl! #überlauf! #valeur! #nom? #nombre! #nul!
    #n/d #¡valor! #¡div/0! #¡ref! #¿nombre? #¡num! #¡nulo! #valor! #nome? #núm! #nulo!
    #valore! #rif! #nullo! #n/b #waarde! #deel/0! #verw! #naam? #getal! #leeg!
    #saknas! #värdefel! #division/0! #referens! #namn? #ogiltigt! #i/t #værdi! #verdi! #navn?
    #reference! #puuttuu! #arvo! #jako/0! #n/d! #arg! #dziel/0! #adr! #nazwa? #liczba!
    #není_k_dispozici #hodnota! #dělení_nulou! #odkaz! #název? #číslo!
"""

TYPED_MARKERS = frozenset({"?", "n/a", "n.a.", "-", "--", "missing"})
"""People type these for a missing value."""

MAX_CODES = 6
"""A column of numbers with no more distinct values than this may hold codes."""
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_WORD = re.compile(r"[A-Z]+(?![a-z])\d*|[A-Z]?[a-z]+\d*")
_IDENTIFIER_WORDS = {"id", "identifier", "mrn", "ssn", "uid", "uuid", "patientid", "unnamed"}
_PATIENT_NUMBER = re.compile(
    r"(patient|pat|pt|person|subject|subj|participant|nhs)(id|no|nr|num|number|code|key)?"
    r"|id|pid|mrn|ssn|usubjid|recordid|studyid"
)
_SERIAL_CODE = re.compile(r"([^\W\d]+[-_ /]?)\d{3,}")
_MISSING_CODE = re.compile(r"-?(9+[6-9]?(\.9+)?|88+|77+)|-[1-9]")
_DATE_WORDS = {"date", "datetime", "timestamp", "dob"}

_MIN_TO_JUDGE_BY = 20
_MAX_DOSES = 10

YES = ("yes", "true", "y", "t", "1")
NO = ("no", "false", "n", "f", "0")

PROGRAM_MARKERS = frozenset({"na", "nan", "null", ".", "<na>", "\\n", *_SPREADSHEET_ERRORS.split()})
"""R, Python, SQL, Stata, SAS and spreadsheets write these for a missing value. All are folded."""

MARKERS = PROGRAM_MARKERS | TYPED_MARKERS

_DIGITS = rf"[-+{MINUS}]?[\d.,{SPACERS}]*\d\.?"
_NUMERAL = re.compile(rf"{_DIGITS}([eE][-+]?\d+)?")
_AMOUNT = re.compile(rf"{_DIGITS}\s*[%$€£¥]|-?[$€£¥]\s*{_DIGITS}|\({_DIGITS}\)")
_WITH_UNIT = re.compile(rf"{_DIGITS}\s*([^\d\s.,].*)")
_DATE = re.compile(
    rf"\d{{4}}[-/.]\d\d?[-/.]\d|\d{{4}}[-/][01]\d$|\d\d?[-/.]\d\d?[-/.]\d\d|\d\d?:\d\d"
    rf"|\d\d?[-. ]*{_MONTH}[-, ]*\d\d|{_MONTH}[- ]\d",
    re.IGNORECASE,
)


def is_numeral(cell: str) -> bool:
    """Say whether the cell is a number in some notation."""
    return _NUMERAL.fullmatch(cell) is not None


def is_long_code(cell: str) -> bool:
    """Say whether the cell is a whole number with more digits than a float is sure to keep."""
    return len(cell) > 15 and cell.removeprefix("-").isdecimal()


def are_dates(labels: Sequence[str]) -> bool:
    return _mostly(_DATE.match(label) for label in labels[:100])


def are_amounts(labels: Sequence[str]) -> bool:
    """Say whether the labels are numbers with a unit. A few, as with doses, make a category."""
    matches = filter(None, map(_WITH_UNIT.fullmatch, labels[:100]))
    units = Counter("".join(found[1].casefold().split()) for found in matches)
    # Codes such as 250a and 250b also end alike, but in many ways.
    has_unit = max(units.values(), default=0) > max(_MAX_DOSES, units.total() / 4)
    return has_unit or _mostly(_AMOUNT.fullmatch(label) for label in labels[:100])


def numbers_are_dates(name: str, values: Floats) -> bool:
    """Say whether whole numbers are dates, such as 20240131 or a spreadsheet's count of days."""
    if values.min() > 1000 and has_word(name, _DATE_WORDS):
        return True
    if not 19000101 <= values.min() <= values.max() <= 21001231:
        return False
    months, days = values // 100 % 100, values % 100
    return bool(np.all((months >= 1) & (months <= 12) & (days >= 1) & (days <= 31)))


@lru_cache(maxsize=2**16)
def is_named_as_identifier(name: str) -> bool:
    return has_word(name, _IDENTIFIER_WORDS)


@lru_cache(maxsize=2**16)
def is_named_as_patient(name: str) -> bool:
    """Say whether the name is that of a patient's own number, as `patient` and `pat_no` are."""
    return _PATIENT_NUMBER.fullmatch(re.sub(r"[\W_]", "", name.casefold())) is not None


def are_serial_codes(labels: Sequence[str]) -> bool:
    """Say whether the labels are one prefix and a number, as P0017 and P0018 are."""
    matches = [_SERIAL_CODE.fullmatch(label) for label in labels[:100]]
    prefixes = {found[1] if found else None for found in matches}
    return len(prefixes) == 1 and None not in prefixes


def is_usual_missing_code(value: float) -> bool:
    """Say whether people write this number for a missing value, as they do 999, 98 and -1."""
    return _MISSING_CODE.fullmatch(f"{value:.10g}") is not None


def numbers_are_identifiers(name: str, values: Floats) -> bool:
    """Say whether whole numbers are named as identifiers, or are distinct and serial or long."""
    if is_named_as_identifier(name):
        return len(np.unique(values)) > 2
    start = values[:_MIN_TO_JUDGE_BY].tolist()
    if len(set(start)) < _MIN_TO_JUDGE_BY or len(np.unique(values)) < len(values):
        return False
    low, high = values.min(), values.max()
    is_long = low >= 1e5 and len(f"{low:.0f}") == len(f"{high:.0f}")
    return bool(is_long or high - low < 2 * len(values) or np.all(np.diff(values) > 0))


def has_word(name: str, words: set[str]) -> bool:
    return not words.isdisjoint(word.lower() for word in _WORD.findall(name))


def _mostly(matches: Iterable[object]) -> bool:
    found = list(map(bool, matches))
    return sum(found) > 0.7 * len(found)


def yes_no_groups(sites: Sequence[Collection[str]]) -> list[tuple[str, ...]]:
    """Return the level keys that mean yes, and those that mean no, among those the sites have.

    There are none where the words could mean something else: 1 beside 2, or F beside M.
    """
    keys = {key for site in sites for key in site}
    if any(is_numeral(key) for key in keys - {"0", "1"}):
        return []
    if not {"t", "f"} <= keys:
        keys -= {"t", "f"}
    groups = [tuple(word for word in words if word in keys) for words in (YES, NO)]
    for site in sites:
        if any(sum(len(word) == 1 and word in site for word in group) > 1 for group in groups):
            return []
    return [group for group in groups if group]
