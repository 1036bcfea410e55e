"""The ServerApp, which runs the study that the run config names."""

import logging
from functools import partial

from flwr.app import Context
from flwr.serverapp import Grid, ServerApp

from distsi_flower import relay
from distsi_flower.errors import DistSIError, error_name
from distsi_flower.report.files import prepare_folder
from distsi_flower.run_config import RunConfig

from .distsi import DistSI, Relayed

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = RunConfig.of(context.run_config)
    if config.relay:
        _run_and_relay(grid, config)
    else:
        _run_and_print(grid, config)


def _run_and_relay(grid: Grid, config: RunConfig) -> None:
    try:
        strategy = Relayed(
            config.load_study(), progress=partial(relay.send, "progress"), only_check=config.check
        )
        strategy.start(grid)
    except DistSIError as error:
        relay.send(error_name(error), str(error))
        raise
    relay.send("outcome", strategy.outcome.model_dump_json())


def _run_and_print(grid: Grid, config: RunConfig) -> None:
    strategy = DistSI(config.load_study())
    if out := config.out_folder():
        prepare_folder(out)
    if not config.study:
        logging.getLogger("flwr").info("This is the demo, and its data are simulated.")
    strategy.start(grid)
    print(f"\n{strategy.results.summary()}\n", flush=True)
    for path in strategy.results.save(out) if out else ():
        print(f"Wrote {path}", flush=True)
