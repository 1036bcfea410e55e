"""A message file is a request or a reply, as signed and readable JSON.

The signature covers the values and not their layout, since mail and editors change that.
"""

import hashlib
import json
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from distsi_flower.protocol.messages import Refusal
from distsi_flower.settings.fields import is_absent, is_unused
from distsi_flower.site.log import readable

CENTRE = "the centre"
MARK = "distsi-flower"
"""This text is near the start of every message file, whatever its name has become."""
NO_MESSAGE = "is no request or reply. Take it out of the folder."

_FORMAT = 1
_PURPOSE = b"distsi-flower message file\n"


class Unusable(Exception):
    """A file cannot be used. The cause and the remedy are in words that follow its name."""


class MessageFile(BaseModel):
    """A MessageFile binds one message to its run, round, sender and addressee.

    A request says how many `rounds_left` are usual after it, and has the centre's `certificates`
    if an institution issued them. A reply has the digest of the request that it `answers`.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True)

    format: Literal[1] = 1
    kind: Literal["distsi-flower request", "distsi-flower reply"]
    run: Annotated[int, Field(ge=0)]
    round: Annotated[int, Field(ge=1)]
    sender: str
    addressee: str
    written: str = Field(default_factory=lambda: datetime.now(UTC).isoformat(" ", "milliseconds"))
    rounds_left: str = Field(default="", exclude_if=is_unused)
    answers: str | None = Field(default=None, exclude_if=is_absent)
    message: dict[str, Any]
    certificates: str = Field(default="", exclude_if=is_unused)
    signature: str = ""

    @classmethod
    def parse(cls, data: bytes) -> Self:
        """Read a message file, without checking its signature."""
        try:
            content = json.loads(data)
        except (ValueError, RecursionError):
            raise Unusable("is cut short or damaged. Get another copy from its sender.") from None
        if not isinstance(content, dict) or MARK not in str(content.get("kind")):
            raise Unusable(NO_MESSAGE)
        if isinstance(version := content.get("format"), int) and version > _FORMAT:
            raise Unusable("has the format of a later release. Upgrade distsi-flower.")
        try:
            return cls.model_validate(content)
        except ValidationError:
            raise Unusable("has been edited. Get another copy from its sender.") from None

    @property
    def is_request(self) -> bool:
        return self.kind == "distsi-flower request"

    @property
    def site(self) -> str:
        return self.addressee if self.is_request else self.sender

    @property
    def body(self) -> bytes:
        """The body is the message, in the bytes that a site answers or a transcript records."""
        return _compact(self.message)

    @property
    def refusal(self) -> Refusal | None:
        try:
            return Refusal.model_validate(self.message)
        except ValidationError:
            return None

    @property
    def statement(self) -> bytes:
        """The statement is the bytes that are signed."""
        return _PURPOSE + _compact(dict(self) | {"signature": ""})

    def signed(self, sign: Callable[[bytes], str]) -> Self:
        return self.model_copy(update={"signature": sign(self.statement)})

    def text(self) -> str:
        return readable(_compact(self.model_dump())) + "\n"


def normal_form(message: bytes) -> bytes:
    """Return the `body` that this message has once it is read back from a file."""
    return _compact(json.loads(message))


def digest_of(request: bytes) -> str:
    return hashlib.sha256(request).hexdigest()


def _compact(value: object) -> bytes:
    text = json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    return text.encode(errors="backslashreplace")
