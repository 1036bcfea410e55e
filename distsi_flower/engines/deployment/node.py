"""A site's service: a SuperNode that only dials out."""

import socket
import ssl
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import tomli_w

from distsi_flower.errors import FederationError, InputError
from distsi_flower.federation.member import NODE_CONFIG_KEY, Member
from distsi_flower.federation.settings import Invitation, address
from distsi_flower.storage import prepare_folder, write_atomically

from ..flwr_run import unstyled
from ..ports import free_port
from ..processes import process_tree
from ..sandbox import private_environment

# Flower gives the same answer to an unknown key as to a node that it still counts as online,
# which it does for a minute after a crash.
_REFUSED = "Failed to activate SuperNode"
_CONNECTED = "SuperNode ID"
_LOCKOUT_SECONDS = 75


def serve_site(member: Member, say: Callable[[str], None]) -> NoReturn:
    """Run until stopped by a signal, or until the centre refuses the site."""
    invitation = member.invitation()
    member.settings()
    prepare_folder(member.work, private=True)
    write_atomically(member.work / "authority.crt", invitation.authority)
    write_atomically(
        member.work / "node.toml", tomli_w.dumps({NODE_CONFIG_KEY: str(member.folder)})
    )
    _await_centre(invitation, member.work / "authority.crt", say)
    # Marks a site that has connected before, which a refusal may only be locking out for now.
    online = member.work / "online"
    deadline = time.monotonic() + (_LOCKOUT_SECONDS if online.exists() else 0)
    while _run_node(member, invitation, online, say):
        if time.monotonic() > deadline:
            online.unlink(missing_ok=True)
            raise FederationError(
                f"The centre refused this site's key. Ask it to admit {invitation.name}.pub, and "
                "check that no other copy of this site is running."
            )
        say("The centre may not yet know that this site stopped. Trying again.")
        time.sleep(5)
    raise FederationError(
        "The SuperNode stopped, and its output is above. The centre may have removed this site, "
        "or this machine's clock may be over 5 seconds ahead of the centre's."
    )


def _await_centre(invitation: Invitation, authority: Path, say: Callable[[str], None]) -> None:
    """Flower would try a certificate that it cannot verify for ever, and not say why."""
    centre, has_said = address(invitation.host, invitation.port), False
    try:
        context = ssl.create_default_context(cafile=authority)
    except ssl.SSLError:
        raise InputError("The invitation's certificate is damaged. Join with a new one.") from None
    while True:
        try:
            with socket.create_connection((invitation.host, invitation.port), timeout=20) as plain:
                context.wrap_socket(plain, server_hostname=invitation.host).close()
        except ssl.SSLCertVerificationError as error:
            raise FederationError(
                f"The certificate of {centre} is not one that the invitation vouches for "
                f"({error.verify_message}). Ask the centre for a new invitation, and check that "
                "no firewall intercepts TLS."
            ) from None
        except OSError as error:
            if not has_said:
                say(f"Waiting for the centre at {centre}: {error.strerror or error}.")
            has_said = True
            time.sleep(3)
        else:
            return


def _run_node(
    member: Member, invitation: Invitation, online: Path, say: Callable[[str], None]
) -> bool:
    """Return, once the node ends, whether the centre refused it."""
    command = [
        *(sys.executable, "-P", "-m", f"{__package__}.gate"),
        *("--superlink", address(invitation.host, invitation.port)),
        *("--root-certificates", "authority.crt"),
        *("--auth-supernode-private-key", str(member.key)),
        *("--host", "127.0.0.1", "--port", str(free_port())),
        *("--node-config", "node.toml"),
    ]
    is_refused = False
    with process_tree(private_environment(member.work), member.work, grace=10) as tree:
        for line in tree.lines(tree.start(command)):
            is_refused |= _REFUSED in line
            say(unstyled(line))
            if _CONNECTED in line:
                online.touch()
                say(f"Site {invitation.name!r} is connected, and waits for studies.")
    return is_refused
