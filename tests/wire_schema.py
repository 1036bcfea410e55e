"""The wire's schema as lines of text: one for each key of each message.

Run this file to add today's new keys to `protocol/schema.txt`.
"""

import json
from pathlib import Path

from pydantic import TypeAdapter

from distsi_flower.protocol.messages import REPLIES, REQUESTS
from distsi_flower.protocol.versions import PROTOCOL_VERSION
from distsi_flower.site.sums import SITE_FEATURES, SUMS, sum_named

PINNED = Path(__file__).parent / "protocol" / "schema.txt"
_PROSE = {"title", "description", "discriminator"}


def _without_prose(schema):
    if isinstance(schema, list):
        return [_without_prose(each) for each in schema]
    if isinstance(schema, dict):
        return {key: _without_prose(schema[key]) for key in sorted(schema.keys() - _PROSE)}
    return schema.removeprefix("#/$defs/") if isinstance(schema, str) else schema


def _choices(schema):
    """Each alternative gets a line, so that one more is an addition and not a change."""
    if alternatives := schema.get("anyOf") or schema.get("oneOf"):
        return [choice for each in alternatives for choice in _choices(each)]
    return [{"const": each} for each in schema["enum"]] if "enum" in schema else [schema]


def lines():
    found = [f"protocol {PROTOCOL_VERSION}", *(f"feature {each}" for each in SITE_FEATURES)]
    sums = list(map(sum_named, SUMS))
    sides = [("request", REQUESTS), ("reply", REPLIES)]
    sides += [("request", TypeAdapter(list[kind])) for kind in sums]
    sides += [("reply", TypeAdapter(list[kind.reply])) for kind in sums]
    for side, kinds in sides:
        for name, record in kinds.json_schema()["$defs"].items():
            for key, schema in record.get("properties", {}).items():
                need = "required" if key in record.get("required", ()) else "optional"
                default = f" default={json.dumps(schema['default'])}" if "default" in schema else ""
                found += [
                    f"{side} {name}.{key} {need}{default} {json.dumps(_without_prose(choice))}"
                    for choice in _choices({k: v for k, v in schema.items() if k != "default"})
                ]
    return found


if __name__ == "__main__":
    pinned = PINNED.read_text().splitlines() if PINNED.exists() else []
    PINNED.write_text("".join(f"{line}\n" for line in dict.fromkeys(pinned + lines())))
