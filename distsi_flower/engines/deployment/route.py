"""A site's route to the centre is direct, or through the HTTP proxy that its config names.

The node, its check at start and `distsi site doctor` all take this one route.
"""

import ssl
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import Any

import httpx

from distsi_flower.errors import FederationError, InputError
from distsi_flower.federation.settings import HttpProxy, Invitation, address

MAX_SECONDS_AHEAD = 5
MAX_SECONDS_BEHIND = 300
"""Flower refuses a call that was signed by a clock further than these from the centre's."""

_TIMEOUT_SECONDS = 30
_HTTPS_PORT = 443
# Unsigned, this call changes nothing. The SuperLink refuses it, which shows that it is there.
_HARMLESS_CALL = "/v1/fleet/pull-messages"
_PROTOBUF = {"Content-Type": "application/protobuf"}
# OpenSSL's codes for why it would not verify a certificate.
_OUT_OF_DATE = (9, 10)
_OTHER_NAME = (62, 64)


class Unreachable(FederationError):
    """The route has a fault that may pass by itself, as when the centre is down."""


class BadCertificate(FederationError):
    """The route is open, but what answered cannot prove that it is the centre."""


@dataclass(frozen=True)
class Contact:
    """A Contact is what one call to the centre showed. Undated, it has no `seconds_ahead`."""

    certificate_expires: datetime
    seconds_ahead: float | None

    def check_clock(self) -> None:
        ahead = self.seconds_ahead
        if ahead is not None and not -MAX_SECONDS_BEHIND < ahead < MAX_SECONDS_AHEAD:
            raise FederationError(
                f"{self.clock_in_words()} The centre refuses a site that is over "
                f"{MAX_SECONDS_AHEAD} seconds ahead, or {MAX_SECONDS_BEHIND // 60} minutes behind. "
                "Synchronise this clock, as with `timedatectl set-ntp true`. If it is right, tell "
                "the centre that theirs is wrong."
            )

    def clock_in_words(self) -> str:
        if (ahead := self.seconds_ahead) is None:
            return "The centre did not give its time."
        if abs(ahead) < 2:
            return "This machine's clock is within 2 seconds of the centre's."
        side = "ahead of" if ahead > 0 else "behind"
        return f"This machine's clock is {abs(ahead):,.0f} seconds {side} the centre's."


class Route:
    def __init__(self, invitation: Invitation, proxy: HttpProxy | None) -> None:
        self._invitation, self._proxy = invitation, proxy
        self._centre = address(invitation.host, invitation.port)
        self._via = address(proxy.host, proxy.port) if proxy else None

    def __str__(self) -> str:
        way = f"through the proxy at {self._via}" if self._via else "with no proxy"
        return f"{self._centre}, {way}"

    def client(self) -> httpx.Client:
        """Make a client that trusts only the invitation, and ignores the environment."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            context.load_verify_locations(cadata=self._invitation.authority)
        except (ssl.SSLError, TypeError, ValueError):
            raise InputError(
                "The invitation's certificate is damaged. Join with a new one."
            ) from None
        proxy = None
        if self._proxy:
            proxy = httpx.Proxy(f"http://{self._via}", auth=self._proxy.credentials())
        # A tunnel whose handshake fails keeps its place in httpx's pool, which so must have no end.
        limits = httpx.Limits(max_connections=None)
        transport = _Transport(verify=context, proxy=proxy, limits=limits, trust_env=False)
        return httpx.Client(transport=transport, timeout=_TIMEOUT_SECONDS, trust_env=False)

    def contact(self) -> Contact:
        """Make one call, which says nothing of the site, or raise why it cannot be made."""
        steps: list[str] = []
        url = f"https://{self._centre}{_HARMLESS_CALL}"
        trace = {"trace": lambda step, detail: steps.append(step)}
        try:
            with (
                self.client() as client,
                client.stream("POST", url, headers=_PROTOBUF, extensions=trace) as reply,
            ):
                seconds_ahead = _seconds_ahead(reply.headers.get("Date", ""))
                tls = reply.extensions["network_stream"].get_extra_info("ssl_object")
                expires = ssl.cert_time_to_seconds(tls.getpeercert()["notAfter"])
        except httpx.TransportError as error:
            raise self._explained(error, steps) from None
        if not reply.is_client_error or reply.status_code == HTTPStatus.NOT_FOUND:
            raise Unreachable(
                f"{self._centre} answers with status {reply.status_code}, and not as a running "
                "federation does. Ask the centre whether it is running, and at this address."
            )
        return Contact(datetime.fromtimestamp(expires, UTC), seconds_ahead)

    def _explained(self, error: httpx.TransportError, steps: list[str]) -> FederationError:
        cause = _first_cause(error)
        if isinstance(cause, ssl.SSLCertVerificationError):
            return BadCertificate(self._fault_of_certificate(cause))
        if isinstance(cause, _ProxyStatus):
            return self._refusal_by_proxy(cause.args[0])
        reason = getattr(cause, "strerror", None) or "no proper answer"
        if any(step.endswith("start_tls.started") for step in steps):
            return Unreachable(
                f"The connection to {self}, opened but then failed ({reason}). Ask the centre "
                "whether it is running, and your network's staff whether they block TLS to it."
            )
        if not self._proxy:
            return Unreachable(
                f"Cannot reach the centre at {self._centre} ({reason}). Ask the centre whether it "
                "is running, and your network's staff to let this machine reach it. If they "
                "require a proxy, name it under `proxy` in site.yaml: variables such as "
                "HTTPS_PROXY are ignored."
            )
        if "connection.connect_tcp.complete" not in steps:
            return Unreachable(
                f"Cannot reach the proxy at {self._via} ({reason}). Check `proxy` in site.yaml, "
                "and ask your network's staff whether the proxy is running."
            )
        return Unreachable(
            f"{self._via} did not answer as an HTTP proxy does ({reason}). Check `proxy` in "
            f"site.yaml, and ask your network's staff whether it can reach {self._centre}."
        )

    def _refusal_by_proxy(self, status: int) -> FederationError:
        proxy = f"The proxy at {self._via}"
        if status >= HTTPStatus.INTERNAL_SERVER_ERROR:
            return Unreachable(
                f"{proxy} cannot reach the centre at {self._centre} (status {status}). Ask the "
                "centre whether it is running, and your network's staff whether the proxy may "
                "reach it."
            )
        if status not in (HTTPStatus.UNAUTHORIZED, HTTPStatus.PROXY_AUTHENTICATION_REQUIRED):
            return FederationError(
                f"{proxy} refuses to connect to {self._centre} (status {status}). Check `proxy` in "
                "site.yaml, and ask your network's staff to allow CONNECT to that host and port. "
                "Many proxies allow only port 443, to which the centre can move."
            )
        if self._proxy and self._proxy.user:
            return FederationError(
                f"{proxy} refused the user name or password. Check `user` and `password_file` "
                "under `proxy` in site.yaml, and that the proxy takes Basic authentication."
            )
        return FederationError(
            f"{proxy} wants a password. Add `user` and `password_file` under `proxy` in site.yaml."
        )

    def _fault_of_certificate(self, error: ssl.SSLCertVerificationError) -> str:
        certificate = f"The certificate of {self._centre}"
        if error.verify_code in _OUT_OF_DATE:
            return (
                f"{certificate} is out of date ({error.verify_message}) by this machine's clock, "
                f"which says {datetime.now(UTC):%Y-%m-%d %H:%M} UTC. If that is right, ask the "
                "centre to renew its certificate."
            )
        if error.verify_code in _OTHER_NAME:
            return (
                f"{certificate} is for another name than {self._invitation.host}. Ask the centre "
                "for a new invitation, or to get a certificate for that name."
            )
        return (
            f"{certificate} is not one that the invitation vouches for ({error.verify_message}). "
            "Ask the centre for a new invitation, and your network's staff to exempt the centre "
            "from any inspection of TLS."
        )


class _Transport(httpx.HTTPTransport):
    """This transport reaches a centre behind a proxy, and waits for it, as for any other."""

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        if ":" in request.url.host:
            _bracket_the_tunnels_address(request)
        try:
            return super().handle_request(request)
        except httpx.ProxyError as error:
            # The words after the status are the proxy's own, and might name the user.
            status = str(error).partition(" ")[0]
            kind = httpx.ConnectError if status.startswith("5") else httpx.ProxyError
            raise kind(f"The proxy answered with status {status}.") from _ProxyStatus(int(status))


def _bracket_the_tunnels_address(request: httpx.Request) -> None:
    """Ask a proxy for `[::1]:8443`, as RFC 9110 wants, where httpcore would ask for `::1:8443`.

    It has no setting for that, but shows its CONNECT request to the `trace` before sending it.
    """
    target = address(request.url.host, request.url.port or _HTTPS_PORT).encode()
    earlier = request.extensions.get("trace")

    def trace(step: str, detail: dict[str, Any]) -> None:
        if step.endswith("send_request_headers.started") and detail["request"].method == b"CONNECT":
            connect = detail["request"]
            connect.url.target = target
            connect.headers = [(k, target if k == b"Host" else v) for k, v in connect.headers]
        if earlier:
            earlier(step, detail)

    request.extensions = {**request.extensions, "trace": trace}


class _ProxyStatus(Exception):
    """A proxy declined to open a tunnel, with this status."""


def _first_cause(error: BaseException) -> BaseException:
    """Return the system's own error, or the proxy's status, that httpx has wrapped."""
    while not isinstance(error, OSError) and (earlier := error.__cause__ or error.__context__):
        error = earlier
    return error


def _seconds_ahead(date: str) -> float | None:
    try:
        then = parsedate_to_datetime(date)
    except ValueError:
        return None
    # The header drops the fraction of its second.
    return (datetime.now(UTC) - then.replace(tzinfo=then.tzinfo or UTC)).total_seconds() - 0.5
