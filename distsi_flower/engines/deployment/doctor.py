"""`distsi site doctor` finds whatever would keep a site from a study, and gives the remedy."""

import os
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Literal, NamedTuple

from cryptography import x509

from distsi_flower.errors import DistSIError, InputError
from distsi_flower.federation.certificates import key_fingerprint, public_key_of
from distsi_flower.federation.settings import Invitation, SiteSettings
from distsi_flower.phrases import quoted
from distsi_flower.settings.files import DataFile
from distsi_flower.settings.policy import Policy
from distsi_flower.site.folder import SiteFolder, check_folder
from distsi_flower.storage import read_bytes

from .route import MAX_SECONDS_AHEAD, MAX_SECONDS_BEHIND, BadCertificate, Contact, Route

_NOTICE_OF_EXPIRY = timedelta(days=30)


class Finding(NamedTuple):
    subject: str
    verdict: Literal["ok", "warning", "FAULT", "not checked"]
    text: str = ""
    exit_code: int = 0

    def __str__(self) -> str:
        return f"{self.subject:<13}{self.verdict:<9}{self.text}".rstrip()


def examine(site_folder: SiteFolder, show: Callable[[str], None]) -> int:
    """Show each finding as it is made, and return the exit code of the first fault, or 0."""
    _refuse_root_in_anothers_folder(site_folder)
    settings, invitation = site_folder.settings(), site_folder.invitation()
    exit_code = 0
    for findings in (_of_folder(site_folder, settings), _of_network(invitation, settings)):
        for finding in findings:
            show(str(finding))
            exit_code = exit_code or finding.exit_code
    return exit_code


def _refuse_root_in_anothers_folder(site_folder: SiteFolder) -> None:
    """Refuse root, who can read what the node cannot, and would leave logs that it cannot write."""
    is_root = hasattr(os, "geteuid") and os.geteuid() == 0
    if is_root and site_folder.folder.exists() and site_folder.folder.stat().st_uid != 0:
        raise InputError(
            f"{site_folder.folder} is another user's, and root can read what that user cannot. "
            "Give this command as the folder's owner, as with `sudo -iu distsi`."
        )


def _of_folder(site_folder: SiteFolder, settings: SiteSettings) -> Iterator[Finding]:
    if barred := next(_barred(site_folder.folder), None):
        remedy = f"Give it to the site's user, as with `sudo chown -R USER: {site_folder.folder}`."
        yield from _fault("Folder", InputError(f"This user may not use {barred}. {remedy}"))
    else:
        yield Finding("Folder", "ok", f"This user may read and write in {site_folder.folder}.")
    try:
        key = public_key_of(read_bytes(site_folder.key), str(site_folder.key))
    except DistSIError as error:
        yield from _fault("Key", error, "Table", "Policy")
        return
    yield Finding("Key", "ok", f"The centre must have admitted {key_fingerprint(key)}.")
    if os.name == "posix" and site_folder.key.stat().st_mode & (stat.S_IRWXG | stat.S_IRWXO):
        yield Finding("Key", "warning", f"It is not private. Run `chmod 600` on {site_folder.key}.")
    try:
        warnings = check_folder(site_folder)
    except DistSIError as error:
        table = settings.data.file if isinstance(settings.data, DataFile) else settings.data
        if not os.access(table, os.R_OK):
            error.args = (f"{error} This user must be able to reach and read {table}.",)
        yield from _fault("Table", error, "Policy")
        return
    yield Finding("Table", "ok", "It can be read.")
    for warning in warnings:
        yield Finding("Policy", "warning", warning)
    if not warnings:
        yield Finding("Policy", "ok", _columns_allowed(settings.policy))


def _barred(path: Path) -> Iterator[Path]:
    """Yield what this user cannot use under `path`, as after a command that root gave."""
    if path.is_symlink() or not path.exists():
        return
    if not os.access(path, os.R_OK | os.W_OK | os.X_OK if path.is_dir() else os.R_OK):
        yield path
    elif path.is_dir():
        # A running node makes and deletes files as we look.
        with suppress(FileNotFoundError):
            for each in sorted(path.iterdir()):
                yield from _barred(each)


def _columns_allowed(policy: Policy) -> str:
    if policy.columns is None:
        return "It allows every column. To allow fewer, list them under `columns`."
    return f"It allows only {quoted(policy.columns)}." if policy.columns else "It allows no column."


def _of_network(invitation: Invitation, settings: SiteSettings) -> Iterator[Finding]:
    route = Route(invitation, settings.proxy)
    is_open = Finding("Route", "ok", f"Reached {route}.")
    try:
        contact = route.contact()
    except BadCertificate as error:
        yield is_open
        yield from _fault("Certificate", error, "Clock")
    except DistSIError as error:
        yield from _fault("Route", error, "Certificate", "Clock")
    else:
        yield from (is_open, _of_certificate(contact, invitation), _of_clock(contact))


def _of_certificate(contact: Contact, invitation: Invitation) -> Finding:
    authorities = x509.load_pem_x509_certificates(invitation.authority.encode())
    expires, what, remedy = contact.certificate_expires, "It", "to renew it"
    if (last := max(each.not_valid_after_utc for each in authorities)) < expires:
        expires, what, remedy = last, "Its authority", "for a new invitation"
    if expires < datetime.now(UTC) + _NOTICE_OF_EXPIRY:
        text = f"{what} expires on {expires:%Y-%m-%d}. Ask the centre {remedy}."
        return Finding("Certificate", "warning", text)
    text = f"The invitation vouches for it, as {invitation.host}, until {expires:%Y-%m-%d}."
    return Finding("Certificate", "ok", text)


def _of_clock(contact: Contact) -> Finding:
    try:
        contact.check_clock()
    except DistSIError as error:
        return next(_fault("Clock", error))
    ahead, text = contact.seconds_ahead, contact.clock_in_words()
    if ahead is not None and -MAX_SECONDS_BEHIND < 2 * ahead < MAX_SECONDS_AHEAD:
        return Finding("Clock", "ok", text)
    return Finding("Clock", "warning", f"{text} Check that both clocks are synchronised.")


def _fault(subject: str, error: DistSIError, *dependents: str) -> Iterator[Finding]:
    yield Finding(subject, "FAULT", str(error), error.exit_code)
    for each in dependents:
        yield Finding(each, "not checked")
