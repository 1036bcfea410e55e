"""The centre's folder holds its settings, its keys and, in `sites`, each admitted site's key."""

from collections.abc import Sequence
from pathlib import Path

import yaml

from distsi_flower.errors import InputError
from distsi_flower.phrases import quoted, suggestion
from distsi_flower.settings.fields import validate
from distsi_flower.spelling import fold
from distsi_flower.storage import append, prepare_folder, read_bytes, write_atomically

from . import certificates, proxy
from .settings import CentreSettings, Invitation, load_settings, remedy_if_damaged
from .signing import Signer, fault_in_signature

TRANSCRIPTS_VARIABLE = "DISTSI_TRANSCRIPTS"
"""This environment variable tells a ServerApp where the centre keeps every run's transcript."""

_SETTINGS = "federation.yaml"
_REMOVED = "removed-keys.txt"
_NEW_FEDERATION = (
    "run `distsi federation init` with another `--dir`, and have each site join with its new "
    "invitation and be admitted again"
)


class CentreFolder:
    def __init__(self, folder: Path) -> None:
        with remedy_if_damaged(folder / _SETTINGS, _NEW_FEDERATION):
            self.settings = load_settings(
                CentreSettings, folder / _SETTINGS, made_by="distsi federation init"
            )
        self.folder = folder.absolute()
        self.authority = self.folder / "authority.crt"
        self.transcripts = self.folder / "transcripts"
        self.files_lock = self.folder / "files.lock"
        self.work = self.folder / "work"
        self.access_log = self.work / proxy.ACCESS_LOG
        self._authority_key = self.folder / "authority.key"

    @classmethod
    def create(cls, folder: Path, settings: CentreSettings, sites: Sequence[str]) -> "CentreFolder":
        if (folder / _SETTINGS).exists():
            raise InputError(
                f"{folder} holds a federation. Add a site with `distsi federation invite`, or "
                "choose another folder with `--dir`."
            )
        # Whatever can be refused is refused before anything is written.
        _invitations(settings, sites, "")
        if tls := settings.tls:
            for path in (tls.certificate, tls.authority):
                certificates.certificates_in(read_bytes(path), str(path))
            read_bytes(tls.key)
        prepare_folder(folder, private=True)
        certificate, key = certificates.new_authority()
        write_atomically(folder / "authority.key", key, private=True)
        write_atomically(folder / "authority.crt", certificate)
        content = settings.model_dump(mode="json", exclude_none=True)
        write_atomically(folder / _SETTINGS, yaml.safe_dump(content, sort_keys=False))
        return cls(folder)

    def authority_for_sites(self) -> str:
        path = self.settings.tls.authority if self.settings.tls else self.authority
        with remedy_if_damaged(path, _NEW_FEDERATION):
            return certificates.certificates_in(read_bytes(path), str(path))

    def invite(self, sites: Sequence[str]) -> list[Path]:
        """Write an invitation for each site. It holds no secret, and admits nobody."""
        paths = []
        for invitation in _invitations(self.settings, sites, self.authority_for_sites()):
            paths.append(self.folder / "invitations" / f"{invitation.name}.yaml")
            prepare_folder(paths[-1].parent)
            fields = yaml.safe_dump(invitation.model_dump(exclude={"authority"}), sort_keys=False)
            lines = "".join(f"  {line}\n" for line in invitation.authority.splitlines())
            write_atomically(
                paths[-1], f"# Give this to `distsi site join`.\n{fields}authority: |\n{lines}"
            )
        return paths

    def invited(self) -> list[str]:
        return sorted(path.stem for path in (self.folder / "invitations").glob("*.yaml"))

    def admitted(self) -> dict[str, str]:
        """Return the admitted public keys, by site."""
        keys = {}
        for path in sorted((self.folder / "sites").glob("*.pub")):
            with remedy_if_damaged(path, "delete it and `distsi federation admit` that site again"):
                keys[path.stem] = certificates.parse_public_key(read_bytes(path), str(path))
        return keys

    def require_admitted(self, sites: Sequence[str]) -> None:
        admitted = self.admitted()
        if strangers := [site for site in sites if site not in admitted]:
            raise InputError(
                f"The federation has not admitted {quoted(strangers)}."
                f"{suggestion(strangers[0], admitted)} Correct `sites`, or use "
                "`distsi federation admit`."
            )

    def admit(self, site: str, key_file: Path) -> str:
        """Admit an invited site, and return its public key."""
        key = certificates.parse_public_key(read_bytes(key_file), str(key_file))
        if site not in self.invited():
            raise InputError(
                f"No site {site!r} was invited.{suggestion(site, self.invited())} Invite it first, "
                "with `distsi federation invite`."
            )
        if key in self._removed_keys():
            raise InputError(
                "That key was removed, and Flower never takes one back. Ask the site to delete its "
                "private.key and to run `distsi site join` again."
            )
        for other, its_key in self.admitted().items():
            if (other == site) != (its_key == key):
                clash = "has another key" if other == site else "has this key"
                raise InputError(
                    f"Site {other!r} {clash} already. Check the file, or first remove that site "
                    "with `distsi federation remove`."
                )
        prepare_folder(self.folder / "sites")
        write_atomically(self.key_file(site), f"{key}\n")
        return key

    def remove(self, site: str) -> None:
        admitted = self.admitted()
        if site not in admitted:
            raise InputError(f"No site {site!r} is admitted. Choose from {quoted(admitted)}.")
        append(self.folder / _REMOVED, f"{admitted[site]}\n")
        self.key_file(site).unlink()

    def key_file(self, site: str) -> Path:
        return self.folder / "sites" / f"{site}.pub"

    def issue(self, name: str, *hosts: str) -> tuple[Path, Path]:
        """Write a new certificate for these hosts, and its key."""
        paths = self.work / f"{name}.crt", self.work / f"{name}.key"
        contents = certificates.new_server_certificate(
            read_bytes(self.authority), read_bytes(self._authority_key), *hosts
        )
        for path, content in zip(paths, contents, strict=True):
            write_atomically(path, content, private=True)
        return paths

    def signer(self) -> Signer:
        """Return the centre's signer, after testing it: a site may take a day to report a fault."""
        tls = self.settings.tls
        key, chain = tls.key if tls else self._authority_key, ""
        if tls:
            chain = certificates.certificates_in(read_bytes(tls.certificate), str(tls.certificate))
        with remedy_if_damaged(key, _NEW_FEDERATION):
            signer = Signer(read_bytes(key), str(key), chain)
        authority, host = self.authority_for_sites(), self.settings.host
        if fault := fault_in_signature(b"", signer.sign(b""), chain, authority, host):
            remedy = (
                f"Renew the certificate. Or remove `tls` from {_SETTINGS}, and have each site join "
                "again with a new invitation, which keeps its key."
                if tls
                else f"Restore the key that belongs to {self.authority}."
            )
            raise InputError(f"A site would say that a file signed with {key} {fault}. {remedy}")
        return signer

    def _removed_keys(self) -> list[str]:
        path = self.folder / _REMOVED
        if not path.exists():
            return []
        try:
            lines = read_bytes(path).splitlines() or [b""]
            return [certificates.parse_public_key(line, str(path)) for line in lines]
        except InputError:
            raise InputError(
                f"{path} is damaged, so a key that was removed could be admitted again. Restore it "
                "from a backup. Or delete it, and take care to admit no such key."
            ) from None


def _invitations(
    settings: CentreSettings, sites: Sequence[str], authority: str
) -> list[Invitation]:
    if len(set(map(fold, sites))) < len(sites):
        raise InputError("A site is named twice, perhaps in another case. Name each once.")
    common = {"host": settings.host, "port": settings.port, "authority": authority}
    return [
        validate(Invitation, {"name": site} | common, source="the sites' names") for site in sites
    ]
