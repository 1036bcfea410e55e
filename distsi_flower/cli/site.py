"""`distsi site` has a hospital's commands."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from .console import say, show_lines, warn
from .options import SetOption, StudyArgument, changes_of

app = typer.Typer(help="Join a deployment as a site.", no_args_is_help=True)

_DEFAULT_FOLDER = Path("site")
_OFFER = (
    "In a secure sum, the centre sees only a total over the sites, and sums no term that is rare "
    "in all of them. If this site trusts that, every eligible patient counts. If not, it also "
    "guards its own sums, which leaves some patients out, or the whole site if it is small."
)

Folder = Annotated[Path, typer.Option("--dir", metavar="DIR", help="The site's folder.")]
Data = Annotated[Path | None, typer.Option(metavar="FILE", help="The site's table.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask for confirmation.")]


@app.command()
def join(
    invitation: Annotated[Path, typer.Argument(help="The file that the centre sent.")],
    data: Data = None,
    trusts: Annotated[
        bool | None,
        typer.Option(
            "--trust-secure-sums/--no-trust-secure-sums",
            help="Let every patient count in a secure sum. On a terminal, you are asked.",
            show_default=False,
        ),
    ] = None,
    folder: Folder = _DEFAULT_FOLDER,
) -> None:
    """Make this site's config and key. This contacts nobody."""
    from distsi_flower.federation.certificates import authority_fingerprint, key_fingerprint
    from distsi_flower.site.folder import SiteFolder

    site_folder = SiteFolder(folder)
    is_offered = trusts is None and not site_folder.config.exists()
    if is_offered and data and sys.stdin.isatty():
        say(_OFFER)
        trusts, is_offered = typer.confirm("Trust secure sums?", err=True), False
    key_file, key = site_folder.join(invitation, data, trusts=bool(trusts))
    if is_offered:
        say(f"{_OFFER} To trust them, put `trust_secure_sums: true` in the policy.")
    elif trusts:
        say("The site trusts secure sums. List the other sites' keys under `peers` in its config.")
    say(f"Review the policy in {site_folder.config}, and send {key_file} to the centre.")
    if site_folder.settings().policy.approval == "required":
        say("The site answers only the studies that you allow with `distsi site approve`.")
    say("Confirm these with the centre, by another channel than the files took:")
    say(f"  its authority:   {authority_fingerprint(site_folder.invitation().authority)}")
    say(f"  this site's key: {key_fingerprint(key)}")


@app.command("try")
def try_study(
    study_file: StudyArgument, data: Data = None, folder: Folder = _DEFAULT_FOLDER
) -> None:
    """Print each message that this site would send for a study. Nothing is sent."""
    from distsi_flower.federation.settings import SiteSettings
    from distsi_flower.site.folder import SiteFolder
    from distsi_flower.study import load_study

    from .site_preview import preview

    site_folder = SiteFolder(folder)
    has_config = site_folder.config.exists()
    settings = SiteSettings(data=data) if data and not has_config else site_folder.settings()
    name = site_folder.invitation().name if site_folder.key.exists() else None
    if data:
        settings = settings.model_copy(update={"data": data})
    preview(load_study(study_file), name, settings, show_lines, warn)
    say("Nothing was sent. Beside other sites, the later rounds cover their choices too.")


@app.command()
def approve(
    study_file: StudyArgument,
    assignments: SetOption = None,
    allow_difference: Annotated[
        bool,
        typer.Option(
            "--allow-difference",
            help="Accept the differences from other studies that it shows.",
        ),
    ] = False,
    yes: Yes = False,
    folder: Folder = _DEFAULT_FOLDER,
) -> None:
    """Show what a study would use and send, and allow this site to answer it."""
    from distsi_flower.site.folder import SiteFolder
    from distsi_flower.site.ledger import Ledger
    from distsi_flower.study import load_study

    from .site_approval import study_in_words

    site_folder, study = SiteFolder(folder), load_study(study_file, **changes_of(assignments))
    screen = study_in_words(study, site_folder)
    show_lines("\n".join(screen.lines))
    for warning in screen.warnings:
        warn(warning)
    if screen.differences and not (allow_difference or yes) and sys.stdin.isatty():
        allow_difference = typer.confirm("Accept that these patients may be shown?", err=True)
    if not _confirms("Approve it?", yes):
        say("Nothing was approved.")
        return
    accepts = allow_difference and bool(screen.differences)
    with site_folder.locked():
        if accepts:
            Ledger(site_folder.ledger).accept(study.scope.fingerprint, screen.differences)
        site_folder.approvals().approve(
            study.scope, screen.export, screen.content, accepts_a_difference=accepts
        )
    say(f"Approved. To end that, run `distsi site withdraw {study.scope.fingerprint}`.")


@app.command("allow-peers")
def allow_peers(
    code: Annotated[str, typer.Argument(help="As this site's refusal gives it.")],
    yes: Yes = False,
    folder: Folder = _DEFAULT_FOLDER,
) -> None:
    """Let this site sum its patients among a set of sites that it has refused."""
    from distsi_flower.site.folder import SiteFolder
    from distsi_flower.site.peer_sets import PeerSets

    from .site_approval import peers_in_words

    site_folder, code = SiteFolder(folder), code.strip().lower()
    site_folder.settings()  # So that a wrong folder is not taken for a wrong code.
    peer_sets = PeerSets(site_folder.ledger)
    refused = peer_sets.refused(code)
    if not refused.barred_by:
        say("No refusal of that set of sites stands, so there is nothing to allow.")
        return
    show_lines("\n".join(peers_in_words(refused)))
    if not _confirms("Allow it?", yes):
        say("Nothing was allowed.")
        return
    with site_folder.locked():
        peer_sets.allow(code, refused)
    say("Allowed. By files, answer the request again. Otherwise the centre runs the study again.")


def _confirms(question: str, yes: bool) -> bool:
    return yes or not sys.stdin.isatty() or typer.confirm(question, err=True)


@app.command()
def withdraw(
    fingerprint: Annotated[str, typer.Argument(help="As `distsi site studies` lists it.")],
    folder: Folder = _DEFAULT_FOLDER,
) -> None:
    """End a study's approval, at once. What has been sent cannot be taken back."""
    from distsi_flower.site.folder import SiteFolder
    from distsi_flower.site.run_keys import KeyFolder

    site_folder, fingerprint = SiteFolder(folder), fingerprint.strip().lower()
    is_required = site_folder.settings().policy.approval == "required"
    site_folder.approvals().withdraw(fingerprint)
    with site_folder.locked():
        KeyFolder(site_folder.ledger).erase_study(fingerprint)
    say("The approval is withdrawn.")
    if not is_required:
        warn("The site will still answer, since its policy lacks `approval: required`.")


@app.command()
def studies(folder: Folder = _DEFAULT_FOLDER) -> None:
    """List the studies that this site has approved, been asked, and answered."""
    from distsi_flower.site.folder import SiteFolder

    from .site_approval import history_in_words

    site_folder = SiteFolder(folder)
    site_folder.settings()  # So that a wrong folder is not taken for an empty history.
    show_lines("\n".join(history_in_words(site_folder, warn)))


@app.command()
def doctor(folder: Folder = _DEFAULT_FOLDER) -> None:
    """Check this site's key, table, policy, route, certificate and clock, and say what to do."""
    from distsi_flower.engines.deployment.doctor import examine
    from distsi_flower.site.folder import SiteFolder

    raise typer.Exit(examine(SiteFolder(folder), show_lines))


@app.command()
def answer(
    exchange: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of requests.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the replies here, and not there.")
    ] = None,
    folder: Folder = _DEFAULT_FOLDER,
) -> None:
    """Answer requests that came as files: show each reply, and write it. This contacts nobody."""
    from distsi_flower.engines.files.at_site import answer_folder
    from distsi_flower.site.folder import SiteFolder

    answer_folder(SiteFolder(folder), exchange, out, show=show_lines, say=say, warn=warn)


@app.command()
def start(folder: Folder = _DEFAULT_FOLDER) -> None:
    """Connect to the centre and answer its studies, until stopped."""
    from distsi_flower.engines.deployment.supernode import serve_site
    from distsi_flower.site.folder import SiteFolder

    serve_site(SiteFolder(folder), say, warn)
