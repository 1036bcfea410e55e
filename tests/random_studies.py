"""Random studies on awkward data: small sites, rare levels, gaps, copies, heaps and long tails."""

import numpy as np
import pandas as pd
from scipy.special import expit

NUMBERS = ["age", "crp", "packs", "chol"]
CATEGORIES = ["sex", "arm", "ward", "grade", "dialysis"]
COLUMNS = [*NUMBERS, *CATEGORIES, "age2", "alb:creat"]
POLICIES = [{}, {}, {}, {"trust_secure_sums": True}, {"min_patients": 1, "rows_per_term": 0}]


def some(rng, items, most):
    return rng.permutation(items)[: rng.integers(1, most + 1)].tolist()


def one(rng, *items):
    return items[rng.integers(len(items))]


def _table(rng, family, rows, effect):
    age = rng.normal(62, 12, rows).round()
    table = pd.DataFrame(
        {
            "age": age,
            "age2": age,
            "crp": rng.lognormal(1.5, one(rng, 0.5, 1, 2), rows).round(2) + 0.01,
            "packs": (rng.random(rows) < 0.4) * rng.gamma(2, 10, rows).round(),
            "chol": rng.normal(5, 1, rows).round(1),
            "alb:creat": rng.gamma(3, size=rows).round(2),
            "sex": rng.choice(["F", "M"], rows),
            "arm": rng.choice(["ctl", "drug"], rows),
            "ward": rng.choice(list("abcd"), rows, p=rng.dirichlet([2, 2, 1, 0.2])),
            "grade": rng.integers(1, 4, rows),
            "dialysis": 1 * (rng.random(rows) < one(rng, 0.01, 0.1)),
        }
    )
    eta = effect * ((age - 62) / 12 + (table["arm"] == "drug") - 0.3 * np.log(table["crp"]))
    eta = eta.to_numpy() + one(rng, 0, 0, -2)
    extra = {"base": rng.normal(0, 0.2, rows), "years": rng.uniform(0.5, 2, rows)}
    extra |= {"start": rng.integers(0, 20, rows), "person": np.arange(rows) // one(rng, 1, 2)}
    if family == "cox":
        wait, limit = rng.exponential(100 * np.exp(-eta)), rng.uniform(20, 200, rows)
        y, extra["days"] = 1 * (wait < limit), extra["start"] + np.minimum(wait, limit) // 1 + 1
    elif family == "gaussian":
        y = np.exp(rng.normal(eta)) if rng.random() < 0.3 else rng.normal(20 + eta)
    else:
        y = rng.poisson(np.exp(eta)) if family == "poisson" else rng.binomial(1, expit(eta))
    for column in some(rng, COLUMNS, 2) if rng.random() < 0.5 else ():
        table[column] = table[column].mask(rng.random(rows) < one(rng, 0.02, 0.1, 0.3))
    if rng.random() < 0.05:
        table[one(rng, *COLUMNS)] = np.nan
    return table.assign(y=y, **extra)


def _robust_only(keys, value):
    return value if keys["method"] == "robust" else None


def _at_sites(keys, value):
    return None if keys.get("selection") else value


def _pairs(rng, keys):
    return [rng.permutation(keys["predictors"])[:2].tolist() for _ in range(one(rng, 1, 2))]


def _among(rng, keys, columns):
    return some(rng, [each for each in columns if each in keys["predictors"]], 2)


def _forced(rng, keys):
    pairs = [":".join(pair) for pair in keys.get("interactions", ())]
    everything = keys["predictors"] + pairs
    return everything if rng.random() < 0.3 else some(rng, everything, 3)


def _penalty(rng, keys):
    own = [{"per_row": 0.03}, {"tuning_site": keys["sites"][-1]}]
    return one(rng, {"multiplier": 0.2}, {"multiplier": 2}, *(_at_sites(keys, own) or ()))


def _aggregation(rng, keys):
    groups = {"rule": "groups", "groups": {"first": keys["predictors"][:2]}}
    return _at_sites(keys, one(rng, {"rule": "vote", "at_least": 2}, groups))


# For each key, the chance that a study has it, and a value that suits the keys before it, or None.
KEYS = {
    "predictors": (1, lambda rng, keys: rng.permutation(COLUMNS)[: rng.integers(2, 12)].tolist()),
    "method": (
        1,
        lambda rng, keys: (
            "robust"
            if keys["family"] == "cox"
            else one(rng, "mle", "window", "paper", *["robust"] * 4)
        ),
    ),
    "selection": (0.4, lambda rng, keys: _robust_only(keys, "joint")),
    "secure_sums": (0.5, lambda rng, keys: keys.get("selection") and True),
    "time": (1, lambda rng, keys: "days" if keys["family"] == "cox" else None),
    "entry": (0.3, lambda rng, keys: keys.get("time") and "start"),
    "event": (0.2, lambda rng, keys: 1 if keys["family"] in ("binomial", "cox") else None),
    "offset": (0.15, lambda rng, keys: "base"),
    "exposure": (0.4, lambda rng, keys: "years" if keys["family"] == "poisson" else None),
    "cluster": (0.2, lambda rng, keys: _robust_only(keys, "person")),
    "exclude": (0.2, lambda rng, keys: [c for c in COLUMNS if c not in keys["predictors"]][:2]),
    "categorical": (0.3, lambda rng, keys: ["grade"]),
    "exact_levels": (0.1, lambda rng, keys: ["ward"]),
    "reference": (0.3, lambda rng, keys: {"arm": "ctl"} if "arm" in keys["predictors"] else None),
    "missing_values": (0.15, lambda rng, keys: one(rng, ["d"], {"packs": [0]})),
    "where": (0.2, lambda rng, keys: one(rng, {"age": {"min": 55}}, {"ward": {"not": ["a"]}})),
    "transform": (0.25, lambda rng, keys: dict.fromkeys(_among(rng, keys, NUMBERS), "log1p")),
    "per": (0.2, lambda rng, keys: dict.fromkeys(_among(rng, keys, NUMBERS), 10)),
    "splines": (
        0.4,
        lambda rng, keys: _robust_only(
            keys, dict.fromkeys(_among(rng, keys, NUMBERS), one(rng, 3, 4, 5, 7))
        ),
    ),
    "interactions": (0.4, lambda rng, keys: _robust_only(keys, _pairs(rng, keys))),
    "incomplete": (0.5, lambda rng, keys: _robust_only(keys, "indicate")),
    "always_include": (0.5, _forced),
    "intercept": (0.1, lambda rng, keys: None if keys.get("time") else "none"),
    "standardize": (0.1, lambda rng, keys: _at_sites(keys, False)),
    "penalty": (0.4, _penalty),
    "dispersion": (0.1, lambda rng, keys: None if keys.get("time") else 2),
    "seed": (0.5, lambda rng, keys: int(rng.integers(100))),
    "holdout": (0.25, lambda rng, keys: one(rng, 0.1, 0.5, _robust_only(keys, 0.75) or 0)),
    "holdout_sites": (0.1, lambda rng, keys: _at_sites(keys, keys["sites"][:1])),
    "aggregation": (0.15, _aggregation),
    "level": (0.2, lambda rng, keys: 0.9),
    "on_site_failure": (0.1, lambda rng, keys: None if keys.get("secure_sums") else "continue"),
    "format": (0.1, lambda rng, keys: 1),
}


def random_study(seed):
    """The sites' tables, the study's keys and the sites' policy."""
    rng = np.random.default_rng(seed)
    family, effect = one(rng, "gaussian", "binomial", "poisson", "cox"), one(rng, 0, 0.5, 0.5, 1.5)
    keys = {"outcome": "y", "family": family, "sites": list("abcde"[: one(rng, 1, 2, 3, 3, 5)])}
    for key, (chance, draw) in KEYS.items():
        if rng.random() < chance and (value := draw(rng, keys)) not in (None, [], {}):
            keys[key] = value
    tables = {
        site: _table(rng, family, one(rng, 14, 40, 100, 100, 250, 250), effect)
        for site in keys.pop("sites")
    }
    return tables, keys, one(rng, *POLICIES)
