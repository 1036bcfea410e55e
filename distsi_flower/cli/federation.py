"""`distsi federation` has the centre's commands."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from distsi_flower.errors import InputError

from .console import say, show

if TYPE_CHECKING:
    from distsi_flower.federation.centre_folder import CentreFolder

app = typer.Typer(help="Set up and run the centre of a deployment.", no_args_is_help=True)

DEFAULT_FOLDER = Path("federation")

Folder = Annotated[Path, typer.Option("--dir", metavar="DIR", help="The centre's folder.")]
Sites = Annotated[list[str], typer.Argument(metavar="SITE...", help="A name for each site.")]
Site = Annotated[str, typer.Argument(metavar="SITE", help="The site's name.")]


def _pem_option(purpose: str) -> object:
    return typer.Option(metavar="PEM", help=f"To use your institution's certificate: {purpose}.")


@app.command()
def init(
    sites: Sites,
    host: Annotated[
        str | None,
        typer.Option(help="The name or address at which sites reach the centre, if not by files."),
    ] = None,
    port: Annotated[int, typer.Option(help="The sites' port.")] = 8443,
    listen: Annotated[
        str | None, typer.Option(metavar="IP", help="Listen on this address, and not on all.")
    ] = None,
    control_port: Annotated[int, typer.Option(help="The SuperLink's port, on loopback.")] = 18443,
    certificate: Annotated[Path | None, _pem_option("its chain")] = None,
    key: Annotated[Path | None, _pem_option("its private key")] = None,
    authority: Annotated[Path | None, _pem_option("its root authority")] = None,
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Make a federation, and an invitation for each site."""
    from distsi_flower.federation.centre_folder import CentreFolder
    from distsi_flower.federation.settings import CentreSettings
    from distsi_flower.settings.fields import validate

    tls = {"certificate": certificate, "key": key, "authority": authority}
    if any(tls.values()) and not all(tls.values()):
        raise InputError("Give `--certificate`, `--key` and `--authority` together, or none.")
    if port == control_port:
        raise InputError("`--port` and `--control-port` are the same. Change one.")
    if host is None:
        if certificate:
            raise InputError("`--certificate` needs `--host`, with the name that it is for.")
        say("With no `--host`, sites on other machines can take part only by `--engine files`.")
        host = "localhost"
    # A name may lead to either kind of address, and `::` stands for all of both.
    everywhere = "0.0.0.0" if host.replace(".", "").isdigit() else "::"
    loopback = {"localhost": "127.0.0.1", "127.0.0.1": "127.0.0.1", "::1": "::1"}
    given = {
        "host": host,
        "port": port,
        "listen": listen or loopback.get(host, everywhere),
        "control_port": control_port,
        "tls": tls if certificate else None,
    }
    settings = validate(CentreSettings, given, source="the options")
    _invite(CentreFolder.create(folder, settings, sites), sites)


@app.command()
def invite(sites: Sites, folder: Folder = DEFAULT_FOLDER) -> None:
    """Write invitations for more sites, or new ones after a change of address or certificate."""
    _invite(open_centre(folder), sites)


@app.command()
def admit(
    site: Site,
    key: Annotated[Path, typer.Argument(metavar="KEY", help="The .pub file that the site sent.")],
    folder: Folder = DEFAULT_FOLDER,
) -> None:
    """Let a site connect with this public key."""
    from distsi_flower.federation.certificates import key_fingerprint

    centre = open_centre(folder)
    fingerprint = key_fingerprint(centre.admit(site, key))
    _apply(centre)
    say(f"Admitted {site!r}. Confirm its key's fingerprint with the site: {fingerprint}")


@app.command()
def remove(site: Site, folder: Folder = DEFAULT_FOLDER) -> None:
    """Shut a site out, at once."""
    centre = open_centre(folder)
    centre.remove(site)
    _apply(centre)
    say(f"Removed {site!r}.")


@app.command("list")
def list_sites(folder: Folder = DEFAULT_FOLDER) -> None:
    """Show each site's state and key."""
    from distsi_flower.federation.certificates import key_fingerprint
    from distsi_flower.report.terminal import text_table

    centre = open_centre(folder)
    is_running, admitted = _is_running(centre), centre.admitted()
    states = {}
    if is_running:
        from distsi_flower.engines.deployment.control import site_states

        states = site_states(centre)
    rows = [
        (site, "online" if states.get(site) == "online" else "offline", key_fingerprint(key))
        for site, key in admitted.items()
    ] + [(site, "not admitted", "") for site in centre.invited() if site not in admitted]
    show(text_table(("Site", "State", "Key"), sorted(rows), left={0, 1, 2}))
    if not is_running:
        say("The federation is not running.")


@app.command()
def start(folder: Folder = DEFAULT_FOLDER) -> None:
    """Run the SuperLink and its proxy, until stopped."""
    from distsi_flower.engines.deployment.superlink import serve_centre

    serve_centre(open_centre(folder), say)


def open_centre(folder: Path) -> "CentreFolder":
    from distsi_flower.federation.centre_folder import CentreFolder

    return CentreFolder(folder)


def _invite(centre: "CentreFolder", sites: list[str]) -> None:
    from distsi_flower.federation.certificates import authority_fingerprint

    for path in centre.invite(sites):
        say(f"Wrote {path}")
    say("Send each site its invitation. When it sends back a key, use `distsi federation admit`.")
    say(f"Sites should see this authority: {authority_fingerprint(centre.authority_for_sites())}")


def _apply(centre: "CentreFolder") -> None:
    """Register the admitted sites with a running federation. A stopped one does so at start."""
    if _is_running(centre):
        from distsi_flower.engines.deployment.control import register_admitted

        register_admitted(centre)


def _is_running(centre: "CentreFolder") -> bool:
    # One that works by files has never started, and may be where `control` cannot be imported.
    if not centre.work.exists():
        return False
    from distsi_flower.engines.deployment.control import is_running

    return is_running(centre)
