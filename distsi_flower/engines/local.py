"""The local engine: every site in this process."""

from collections.abc import Mapping
from functools import partial

import pandas as pd

from distsi_flower.data.sources import Source, site_sources
from distsi_flower.errors import InputError
from distsi_flower.protocol.coordinator import Coordinator
from distsi_flower.protocol.site import Site
from distsi_flower.report.results import Results
from distsi_flower.study import Study, validate
from distsi_flower.study.values import label_of

from . import Progress


def analyze(sites: Mapping[str, pd.DataFrame] | Study, /, **keys: object) -> Results:
    """Run a study in this process.

    Give a DataFrame for each site, and the study's other keys as keyword arguments::

        analyze({"leeds": leeds, "york": york}, outcome="dead", family="binomial")

    Or give a study from `load_study`, whose sites are files.
    """
    if isinstance(sites, Study):
        study = validate(Study, sites.model_dump() | keys, source="the call to analyze")
        return run_locally(study, site_sources(study))
    if not isinstance(sites, Mapping) or "sites" in keys:
        raise InputError("Give the sites once, as a dict: analyze({'leeds': frame, ...}, ...).")
    for name, frame in sites.items():
        if not isinstance(frame, pd.DataFrame):
            raise InputError(
                f"Site {name!r} is a {type(frame).__name__}. Give a pandas DataFrame, or name "
                "the files in a study file and call analyze(load_study(path))."
            )
    study = validate(Study, keys | {"sites": list(sites)}, source="the call to analyze")
    sources: dict[str, Source] = {
        label_of(name): partial(frame.copy, deep=False) for name, frame in sites.items()
    }
    if len(sources) < len(sites):
        raise InputError("Two sites have the same name but for spaces. Rename one.")
    return run_locally(study, sources)


def run_locally(
    study: Study, sources: Mapping[str, Source], progress: Progress = lambda line: None
) -> Results:
    sites = [Site(name, source) for name, source in sources.items()]
    coordinator = Coordinator(study, tuple(sources))
    while coordinator.request:
        progress(coordinator.progress)
        request = coordinator.request.encode()
        coordinator.receive({site.name: site.answer(request) for site in sites})
    return coordinator.results
