"""The ClientApp. It passes each request to a Site, and keeps only the tally of rounds answered."""

from collections.abc import Callable
from typing import get_args

from flwr.app import Context, Message
from flwr.clientapp import ClientApp

from distsi_flower.flower.envelope import ROLL_CALL, pack, unpack
from distsi_flower.flower.run_config import RunConfig
from distsi_flower.protocol.messages import Request
from distsi_flower.study import Study

from .hosting import answers, hosted_names


def make_client_app(study: Study) -> ClientApp:
    """A ClientApp for simulating this study, whatever the run config says."""
    config = RunConfig(study=study.model_dump_json())
    return _client_app(lambda context: config)


def _client_app(config_of: Callable[[Context], RunConfig]) -> ClientApp:
    def roll_call(message: Message, context: Context) -> Message:
        sites = hosted_names(context, config_of(context))
        return Message(pack(dict.fromkeys(sites, b"")), reply_to=message)

    def answer(message: Message, context: Context) -> Message:
        replies = answers(unpack(message), context, config_of(context))
        return Message(pack(replies), reply_to=message)

    client_app = ClientApp()
    client_app.query(ROLL_CALL)(roll_call)
    for request in get_args(Request):
        client_app.train(request.model_fields["kind"].default)(answer)
    return client_app


app = _client_app(lambda context: RunConfig.of(context.run_config))
