"""A study trial is one run of the product's own study on a draw, judged against the truth."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from distsi_flower.analyses.proportional_hazards import ProportionalHazards
from distsi_flower.data.raw import RawTable
from distsi_flower.data.sources import Source, frame_source
from distsi_flower.engines.job import Job
from distsi_flower.engines.local import run_rounds
from distsi_flower.errors import DistSIError
from distsi_flower.methods import METHODS
from distsi_flower.record import Coefficient, ResultsRecord, RunRecord
from distsi_flower.settings.fields import validate
from distsi_flower.settings.policy import Policy
from distsi_flower.site.site import Site
from distsi_flower.stats.arrays import Indices
from distsi_flower.study import Study

from .draws import Draw
from .truth import selected_model_truth, with_terms

_BASELINES = {"splitting": "mle", "naive": "mle", "sandwich": "robust"}
STUDY_METHODS = (*METHODS, *_BASELINES)

# A term is rare if it is 0 or 1, and under this share of the rows have one of the two.
_RARE = 0.05

_MOST_READ_APART = 50

Tally = dict[str, Any]


class _Truth(NamedTuple):
    coefficients: dict[Any, float]
    rare: set[str]


def study_of(draw: Draw, keys: Mapping[str, object]) -> Study:
    given = {"sites": list(draw.tables)} | draw.keys | dict(keys)
    return validate(Study, given, source="the experiment's `study`")


def carrier_of(method: str) -> str:
    """Return the method whose study gives this one's numbers, as a baseline has no study."""
    return _BASELINES.get(method, method)


def study_trial(
    draw: Draw, keys: Mapping[str, object], methods: Sequence[str], engine: str, policy: Policy
) -> dict[str, Tally]:
    """Tally each method on the same rows."""
    # Methods that take the rows alike share the sites, so that each fits its Lasso once.
    shared = policy.model_copy(update={"max_rounds": len(METHODS) * policy.max_rounds})
    sites: dict[str, dict[str, Site]] = {}

    def run(method: str) -> RunRecord:
        given = draw.for_method(method)
        job = Job(study_of(given, {**keys, "method": method}), policy=policy)
        if engine != "local":
            return _simulate(job, given)
        own = {name: Site(name, each, shared) for name, each in _sources(given.tables).items()}
        return run_rounds(job, sites.setdefault(repr(given.keys), own))

    records: dict[str, ResultsRecord | DistSIError] = {}
    truths: dict[tuple[str, ...], _Truth] = {}
    tallies: dict[str, Tally] = {}
    for method in methods:
        carrier = carrier_of(method)
        try:
            if carrier not in records:
                outcome = run(carrier)
                assert isinstance(outcome, ResultsRecord)
                records[carrier] = outcome
            if isinstance(record := records[carrier], DistSIError):
                raise record
            terms = _terms_of_the_truth(record)
            if terms not in truths:
                truths[terms] = _truth(record, terms, draw)
        except DistSIError as error:
            records.setdefault(carrier, error)
            tallies[method] = {"error": str(error)}
            continue
        rows = record.coefficients if method == carrier else getattr(record.baselines, method)
        tallies[method] = _tally(rows, truths[terms], draw)
        if method == carrier:
            tallies[method] |= _beside_the_sandwich(record) | _null_tests(record, draw.nulls)
            tallies[method] |= _hazard_tests(record, draw) | _losses(record, draw)
    return tallies


def _sources(tables: Mapping[str, pd.DataFrame]) -> dict[str, Source]:
    """Return the sites' sources. Many small tables are read as one, and then cut by site."""
    if len(tables) <= _MOST_READ_APART:
        return {site: frame_source(table, summary_rows="none") for site, table in tables.items()}
    whole = cache(frame_source(pd.concat(tables.values()), summary_rows="none"))
    ends = np.cumsum([len(table) for table in tables.values()])

    def source(rows: Indices, as_text: frozenset[str]) -> RawTable:
        return whole(as_text).on(rows)

    blocks = np.split(np.arange(ends[-1]), ends[:-1])
    return {site: partial(source, rows) for site, rows in zip(tables, blocks, strict=True)}


def _terms_of_the_truth(record: ResultsRecord) -> tuple[str, ...]:
    """List the terms to fit. Aliased ones stay if they may mark cells that are missing together."""
    return tuple(
        row.term
        for row in record.coefficients
        if record.study.keeps_incomplete or not row.status.startswith("aliased")
    )


def _truth(record: ResultsRecord, terms: Sequence[str], draw: Draw) -> _Truth:
    study, population = record.study, draw.population
    if study.keeps_incomplete or record.rare_terms or any(study.built_from().values()):
        population = with_terms(record, draw.for_method(study.method).population)
        terms = [name for name in next(iter(population.values())).columns if name != study.offset]
    return _Truth(
        selected_model_truth(study, terms, population, draw.means).to_dict(),
        {term for term in terms if _is_rare(term, population)},
    )


def _tally(rows: Sequence[Coefficient], truth: _Truth, draw: Draw) -> Tally:
    limits = {row.term: row.limits for row in rows if row.has_numbers}
    lengths = np.array([upper - lower for lower, upper in limits.values()])
    significant = {term for term, (lower, upper) in limits.items() if not lower <= 0 <= upper}
    true = truth.coefficients
    covered = {term for term, (lower, upper) in limits.items() if lower <= true[term] <= upper}
    rare = truth.rare & limits.keys()
    return {
        "selected": len(rows),
        "intervals": len(limits),
        "covered": len(covered),
        "bounded": int(np.isfinite(lengths).sum()),
        "sum_log_length": float(np.log(lengths[np.isfinite(lengths)]).sum()),
        "signals": len(draw.signals),
        "found": sum(bool(signal & significant) for signal in draw.signals),
        "rare_intervals": len(rare),
        "rare_covered": len(rare & covered),
    }


def _is_rare(term: str, population: Mapping[str, pd.DataFrame]) -> bool:
    rows = ones = 0
    for table in population.values():
        values = table[term].to_numpy()
        if np.any((values != 0) & (values != 1)):
            return False
        rows, ones = rows + len(values), ones + int(np.count_nonzero(values))
    return min(ones, rows - ones) < _RARE * rows


def _beside_the_sandwich(record: ResultsRecord) -> Tally:
    """Tally each interval's length over that of the same term's uncorrected one."""
    if record.baselines.sandwich is None:
        return {}
    corrected, plain = (
        np.array([row.limits[1] - row.limits[0] for row in rows])
        for rows in (record.coefficients, record.baselines.sandwich)
    )
    logs = np.log(corrected / plain)
    logs = logs[np.isfinite(logs)]
    return {"compared": len(logs), "sum_log_ratio": float(logs.sum())}


def _null_tests(record: ResultsRecord, nulls: frozenset[str]) -> Tally:
    if record.tests is None or not nulls:
        return {}
    # A column of one term has no test but that term's.
    by_column = {each.column: each.p_value for each in record.coefficients}
    by_column |= {each.column: each.p_value for each in record.tests}
    p_values = [p for column, p in by_column.items() if column in nulls and p is not None]
    return {
        "null_tests": len(p_values),
        "null_rejected": sum(p_value < 1 - record.study.level for p_value in p_values),
    }


def _hazard_tests(record: ResultsRecord, draw: Draw) -> Tally:
    """Tally the tests of proportional hazards, of every column and of the signals."""
    if not (tests := record.proportional_hazards):
        return {}
    alpha, terms = 1 - record.study.level, set().union(*draw.signals)
    rejects = {each.column: each.p_value < alpha for each in tests if each.p_value is not None}
    signals = {row.column or "" for row in record.coefficients if row.term in terms} & set(rejects)
    return {
        "hazard_tests": len(rejects),
        "hazard_rejected": sum(rejects.values()),
        "signal_hazard_tests": len(signals),
        "signal_hazard_rejected": sum(rejects[column] for column in signals),
        "hazard_warnings": len(list(ProportionalHazards().warnings(tests))),
    }


def _losses(record: ResultsRecord, draw: Draw) -> Tally:
    """Tally the sites and rows that the guards cost. The truth is still that of all of them."""
    rows = sum(map(len, draw.tables.values()))
    return {
        "sat_out": len(draw.tables) - sum(site.takes_part for site in record.sites),
        "rows": rows,
        "rows_unused": rows - record.rows_used,
    }


def _simulate(job: Job, draw: Draw) -> RunRecord:
    from distsi_flower.engines.simulation import run_simulation

    with tempfile.TemporaryDirectory() as folder:
        files = {site: Path(folder, f"{k}.parquet") for k, site in enumerate(draw.tables)}
        for site, file in files.items():
            draw.tables[site].to_parquet(file, index=False)
        return run_simulation(replace(job, study=job.study.model_copy(update={"sites": files})))
