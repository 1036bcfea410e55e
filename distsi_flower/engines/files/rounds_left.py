"""How many rounds a run is likely to need, since by files each costs people a day."""

from collections.abc import Sequence

from distsi_flower.methods import METHODS
from distsi_flower.phrases import counted
from distsi_flower.protocol.messages import REQUESTS, Describe, Statistics, Tune
from distsi_flower.study import Study

STATISTICS_ROUNDS: dict[str, dict[str, tuple[int, int]]] = {
    "gaussian": {
        "robust": (2, 3),
        "mle": (1, 1),
        "paper": (1, 1),
        "window": (1, 1),
        "joint": (2, 2),
    },
    "binomial": {
        "robust": (3, 5),
        "mle": (3, 4),
        "paper": (1, 1),
        "window": (3, 4),
        "joint": (4, 5),
    },
    "poisson": {
        "robust": (3, 5),
        "mle": (2, 4),
        "paper": (1, 2),
        "window": (2, 4),
        "joint": (4, 5),
    },
    "cox": {"robust": (3, 4), "joint": (4, 5)},
}
"""The fewest and most that `benchmarks/rounds.py` finds, by family and by method or selection."""


def rounds_left(study: Study, requests: Sequence[str], *, is_check: bool) -> str:
    """A sentence on the rounds after the last of the `requests`, or nothing if none is measured."""
    asked = [REQUESTS.validate_json(request) for request in requests]
    now = asked[-1]
    # The sites describe their tables again if their columns differ.
    may_repeat = len(asked) == 1
    if is_check:
        rehearsals = int(isinstance(now, Describe))
        return _in_words(rehearsals, rehearsals + may_repeat)
    usual = STATISTICS_ROUNDS.get(study.family, {}).get(
        study.selection if study.is_joint else study.method
    )
    if usual is None:
        return ""
    fewest, most = usual
    if not isinstance(now, Statistics):
        before = isinstance(now, Describe | Tune)
        tunes = isinstance(now, Describe) and bool(study.penalty.tuning_site)
        return _in_words(fewest + before + tunes, most + before + tunes + may_repeat)
    if now.extra and now.extra.is_last:
        return _in_words(0, 0)
    done = next(n for n, each in enumerate(reversed(asked)) if not isinstance(each, Statistics))
    if done > most:
        # The robust method, which alone needs a split, forecasts a separating direction.
        more = "a few" if METHODS[study.method].needs_split else "about fifteen"
        return (
            "The fit is taking more rounds than is usual. If a term separates the outcome, it "
            f"takes {more} more than usual."
        )
    return _in_words(max(fewest - done, 0), most - done)


def _in_words(fewest: int, most: int) -> str:
    if not most:
        return "This is likely to be the last round."
    start = "" if fewest == most else f"{fewest} to " if fewest else "up to "
    return f"Expect {start}{counted(most, 'more round')} after this one."
