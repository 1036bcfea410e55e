"""The ServerApp runs the study that the run config names."""

import logging
import os
from collections.abc import Callable
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.transcript import Sink, file_sink, read_transcript
from distsi_flower.errors import DistSIError, InputError, error_name
from distsi_flower.federation.centre_folder import TRANSCRIPTS_VARIABLE
from distsi_flower.flower import relay
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.record import RunRecord
from distsi_flower.storage import prepare_folder
from distsi_flower.study.sources import site_names

from .distsi import DistSI

_log = logging.getLogger("flwr")

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = RunConfig.of(context.run_config)
    sinks = []
    if folder := os.environ.get(TRANSCRIPTS_VARIABLE):
        name = f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{context.run_id}.jsonl"
        sinks.append(file_sink(Path(folder, name)))
    (_run_and_relay if config.relay else _run_and_print)(grid, config, sinks)


def _run_and_relay(grid: Grid, config: RunConfig, sinks: list[Sink]) -> None:
    try:
        sinks.append(partial(relay.send, "transcript"))
        strategy = _Configured(config, partial(relay.send, "progress"), sinks)
        strategy.start(grid, timeout=config.wait)
    except DistSIError as error:
        relay.send(error_name(error), str(error))
        raise
    relay.send("outcome", strategy.record.model_dump_json())


def _run_and_print(grid: Grid, config: RunConfig, sinks: list[Sink]) -> None:
    if out := config.out_folder():
        prepare_folder(out)
        sinks.append(file_sink(out / "transcript.jsonl"))
    if not config.study:
        _log.info("This is the demo, and its data are simulated.")
    strategy = _Configured(config, _log.info, sinks)
    strategy.start(grid, timeout=config.wait)
    print(f"\n{strategy.results.summary()}\n", flush=True)
    for path in strategy.results.save(out) if out else ():
        print(f"Wrote {path}", flush=True)


class _Configured(DistSI):
    """This strategy adds what only a run config can ask for: a check, or a resumed run."""

    def __init__(
        self, config: RunConfig, progress: Callable[[str], None], sinks: list[Sink]
    ) -> None:
        super().__init__(config.load_study(), progress=progress)
        self._config, self._sinks = config, sinks

    @property
    def record(self) -> RunRecord:
        return self._coordinator.record

    def _new_coordinator(self) -> Coordinator:
        def record(line: str) -> None:
            for sink in self._sinks:
                sink(line)

        config, study, sites = self._config, self._study, site_names(self._study)
        earlier = read_transcript(Path(config.resume)) if config.resume else None
        if earlier and earlier.study.on_sites(earlier.sites) != study.on_sites(sites):
            raise InputError("That transcript is of another study. Resume with the same settings.")
        coordinator = Coordinator(study, sites, only_check=config.check, transcript=record)
        if earlier:
            coordinator.catch_up(earlier)
        return coordinator
