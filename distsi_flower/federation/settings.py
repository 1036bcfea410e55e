"""A deployment has three kinds of YAML: the centre's settings, invitations, and site configs."""

import ipaddress
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field, IPvAnyAddress, model_validator

from distsi_flower.errors import InputError
from distsi_flower.settings.fields import DataPath, S, Settings, Versioned, is_absent, validate
from distsi_flower.settings.files import SiteFile
from distsi_flower.settings.loading import read_yaml
from distsi_flower.settings.policy import Policy

_HOST_LABEL = "[A-Za-z0-9][A-Za-z0-9-]{0,62}"


def _check_site_name(name: str) -> str:
    if not re.fullmatch(r"\w([\w. -]{0,62}\w)?", name):
        raise ValueError(
            f"{name!r} cannot name a site. Use up to 64 letters and digits, with spaces, points "
            "or hyphens between them."
        )
    return name


def _check_host(host: str) -> str:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        if not re.fullmatch(rf"({_HOST_LABEL}\.)*{_HOST_LABEL}", host):
            raise ValueError(
                f"{host!r} is no host name or IP address. Leave out https:// and the port."
            ) from None
    return host


SiteName = Annotated[str, AfterValidator(_check_site_name)]
Host = Annotated[str, AfterValidator(_check_host)]
Port = Annotated[int, Field(ge=1, le=65535)]


class OwnCertificate(Settings):
    """An OwnCertificate is an institution's, with the authority by which sites check it."""

    certificate: DataPath
    key: DataPath
    authority: DataPath


class CentreSettings(Versioned):
    host: Host
    port: Port
    listen: IPvAnyAddress
    control_port: Port
    tls: OwnCertificate | None = None


class Invitation(Versioned):
    name: SiteName
    host: Host
    port: Port
    authority: str


def _check_fingerprint(text: str) -> str:
    if not re.fullmatch(r"SHA256:[A-Za-z0-9+/]{43}", text):
        raise ValueError(
            f"{text!r} is no key's fingerprint. Copy the whole of it, from SHA256: on, as `distsi "
            "site join` showed it at that site."
        )
    return text


class HttpProxy(Settings):
    """An HttpProxy takes a site's calls to the centre. No message quotes its credentials."""

    host: Host
    port: Port
    user: str | None = Field(default=None, repr=False)
    password_file: DataPath | None = None

    @model_validator(mode="before")
    @classmethod
    def _refuse_without_quoting(cls, given: object) -> object:
        """Refuse wrong keys without quoting them, as a proxy's URL often holds its password."""
        if not isinstance(given, dict) or any(
            key not in cls.model_fields
            or not isinstance(value, str | int | Path | None)
            or (key in ("host", "port") and "@" in str(value))
            for key, value in given.items()
        ):
            raise ValueError(
                "give `host` and `port` as two keys, and no URL. If the proxy wants a password, "
                "put it in a file, and add the keys `user` and `password_file`."
            )
        if (given.get("user") is None) != (given.get("password_file") is None):
            raise ValueError("give `user` and `password_file` together, or neither.")
        return given

    def credentials(self) -> tuple[str, str] | None:
        if self.user is None or self.password_file is None:
            return None
        try:
            return self.user, self.password_file.read_text(encoding="utf-8-sig").rstrip("\n")
        except (OSError, UnicodeError) as error:
            # Not by its name, which may be the password, written there by mistake.
            raise InputError(
                "Cannot read the file that `proxy.password_file` names in site.yaml: "
                f"{getattr(error, 'strerror', 'It is not UTF-8 text')}. It must hold the password "
                "alone, and be readable by the site's user."
            ) from None


class SiteSettings(Versioned):
    """SiteSettings are a site's config. It masks sums only among the fingerprints in `peers`."""

    data: SiteFile
    policy: Policy = Policy()
    peers: tuple[Annotated[str, AfterValidator(_check_fingerprint)], ...] | None = Field(
        default=None, exclude_if=is_absent
    )
    # It changes no answer, so it is left out of the stamp by which a run knows the site's config.
    proxy: HttpProxy | None = Field(default=None, exclude=True)


def load_settings(kind: type[S], path: Path, *, made_by: str) -> S:
    if not path.is_file():
        raise InputError(f"There is no {path}. Check the folder, or make it with `{made_by}`.")
    return validate(kind, read_yaml(path), source=str(path), folder=path.parent)


@contextmanager
def remedy_if_damaged(path: Path, remedy: str) -> Iterator[None]:
    """Add to an error in reading one of a deployment's files how to get that file back."""
    try:
        yield
    except InputError as error:
        if not path.exists():
            raise
        raise InputError(
            f"{error} If {path.name} is damaged, restore it from a backup, or {remedy}."
        ) from None


def address(host: object, port: int) -> str:
    return f"[{host}]:{port}" if ":" in str(host) else f"{host}:{port}"
