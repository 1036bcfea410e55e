"""All that travels in a message has one of these two base classes."""

from pydantic import BaseModel, ConfigDict


class RequestRecord(BaseModel):
    """A RequestRecord comes from the centre. A site refuses a key that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class ReplyRecord(BaseModel):
    """A ReplyRecord comes from a site. The centre skips an unknown key, so a site may be newer.

    That is safe only while a key that changes what another means is sent on request alone.
    """

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)
