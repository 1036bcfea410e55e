"""An envelope is a Flower message that carries the protocol's messages.

A node usually hosts one site, but a simulated node may host several, so content goes by site.
"""

from collections.abc import Mapping

from flwr.app import ConfigRecord, Message, RecordDict

ROLL_CALL = "roll_call"
"""A node answers this query with an empty message for each site that it hosts."""

_RECORD = "distsi"


def pack(by_site: Mapping[str, bytes]) -> RecordDict:
    return RecordDict({_RECORD: ConfigRecord(dict(by_site))})


def unpack(message: Message) -> dict[str, bytes]:
    record = message.content.config_records.get(_RECORD, ConfigRecord())
    return {site: data for site, data in record.items() if isinstance(data, bytes)}
