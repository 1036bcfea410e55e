"""The ClientApp passes each request to a Site, and keeps only the tally of rounds answered."""

import gc
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, get_args

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from distsi_flower.flower.envelope import ROLL_CALL, pack, unpack
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.protocol.messages import Request
from distsi_flower.site.deployed import answer_as_deployed
from distsi_flower.site.folder import NODE_CONFIG_KEY, SiteFolder
from distsi_flower.site.site import Site

if TYPE_CHECKING:
    from distsi_flower.study import Study


def make_client_app(study: "Study") -> ClientApp:
    """Make a ClientApp that simulates a study's sites, whatever the run config says.

    Parameters
    ----------
    study : Study
        A study whose sites are files on this machine. They are shared out among the nodes.

    Returns
    -------
    ClientApp
        The app to give Flower's Simulation Engine, beside a ServerApp that runs `DistSI`.

    Examples
    --------
    >>> from distsi_flower import Study
    >>> from distsi_flower.clients import make_client_app
    >>> files = {"leeds": "leeds.csv", "york": "york.csv"}
    >>> client_app = make_client_app(Study(outcome="dead", family="binomial", sites=files))
    """
    config = RunConfig(study=study.model_dump_json())
    return _client_app(lambda context: config)


def _client_app(config_of: Callable[[Context], RunConfig]) -> ClientApp:
    def simulated(context: Context) -> dict[str, Site]:
        from .simulated import simulated_sites

        return simulated_sites(context, config_of(context))

    def roll_call(message: Message, context: Context) -> Message:
        # A deployed node has no say in its name, which comes from its registration.
        sites = {} if NODE_CONFIG_KEY in context.node_config else simulated(context)
        return Message(pack(dict.fromkeys(sites, b"")), reply_to=message)

    def answer(message: Message, context: Context) -> Message:
        requests = unpack(message)
        # The centre writes the run config, so a deployed node takes nothing from it.
        if NODE_CONFIG_KEY in context.node_config:
            # This process ends with the message, and need not search Flower's objects for garbage.
            gc.freeze()
            folder = SiteFolder(Path(str(context.node_config[NODE_CONFIG_KEY])))
            replies = {
                name: answer_as_deployed(folder, name, context.run_id, request)
                for name, request in requests.items()
            }
        else:
            sites = simulated(context)
            replies = {name: sites[name].answer(request) for name, request in requests.items()}
        return Message(pack(replies), reply_to=message)

    client_app = ClientApp()
    client_app.query(ROLL_CALL)(roll_call)
    for request in get_args(Request):
        client_app.train(request.model_fields["kind"].default)(answer)
    return client_app


app = _client_app(lambda context: RunConfig.of(context.run_config))
