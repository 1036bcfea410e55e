"""A site's folder holds its config, invitation, key and logs, which this module also checks."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from distsi_flower.data.sources import file_source
from distsi_flower.errors import DistSIError, InputError, site_log_advice
from distsi_flower.federation.certificates import certificates_in, new_site_key, public_key_of
from distsi_flower.federation.settings import (
    Invitation,
    SiteSettings,
    load_settings,
    remedy_if_damaged,
)
from distsi_flower.phrases import as_yaml, suggestion
from distsi_flower.settings.policy import Policy
from distsi_flower.spelling import fold
from distsi_flower.storage import locked, prepare_folder, read_bytes, write_atomically

from .approvals import Approvals
from .log import SiteLog

NODE_CONFIG_KEY = "site"
"""This key of a SuperNode's node config holds the path of the site's folder."""
KEYS_FOLDER = "secure-sums"
"""This subfolder of the `ledger` holds the private keys of the site's masks."""

_JOIN = "distsi site join"
_JOIN_AGAIN = f"run `{_JOIN}` again on the centre's invitation, which keeps the config and the key"
_NEW_CONFIG = f"delete it and run `{_JOIN}` again with `--data`, which writes the default policy"
_NO_APPROVAL_KEY = (
    "This site answers any study that its policy allows, and its ledger records but does not "
    "refuse. Two studies can then show a patient. Put `approval: required` under `policy` in "
    "site.yaml, and approve each study with `distsi site approve`. To keep only the ledger's "
    "guard, put `approval: none`."
)
_CONFIG = """\
# This site's data and policy. The centre can neither read nor change this file.
format: 1

data:
  file: {data}
  # encoding: cp1252          # These are found from the file, where it leaves no doubt.
  # separator: ";"
  # decimal: ","
  # sheet: Data
  # header_row: 3
  # rename: {{Alter: age}}      # this site's name: the study's name
  # recode: {{sex: {{1: M, 2: F}}}}  # this site's code: the study's code
  # multiply: {{glucose: 0.0555}}  # from this site's unit to the study's

policy:
  approval: required          # Answer only the studies given to `distsi site approve`. Or `none`.
  # columns: [age, sex, dead] # Only these may be used. Without this line, all may.
  # outcomes: [dead]          # Only these may be the outcome.
  min_rows: 10                # in each part
  min_patients: 3             # behind any level, label or count
  rows_per_term: 3
  max_levels: 40
  max_rounds: 50              # in one run
  min_sites: 3                # in a secure sum, this one included
  min_total: 10               # behind any term of a secure sum, over all its sites
  small_cells: show           # Or `refuse` a study without masks if a term here rests on fewer.
  trust_secure_sums: {trusts}    # If true, every patient counts in a secure sum. List `peers` too.

# The fingerprints of the only sites that may be in a secure sum with this one. Get each from the
# site itself. Without this list, the centre could invent sites, and so see this one's summaries.
# peers: ["SHA256:...", "SHA256:..."]

# The HTTP proxy through which to reach the centre. Variables such as HTTPS_PROXY are ignored.
# proxy:
#   host: proxy.example.org
#   port: 3128
#   user: distsi                    # These two only if the proxy wants a password.
#   password_file: proxy-password   # a file in this folder that holds only the password
"""


class SiteFolder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self.config = self.folder / "site.yaml"
        self.key = self.folder / "private.key"
        self.logs = self.folder / "logs"
        self.private_log = self.logs / "site.private.log"
        self.work = self.folder / "work"
        self.ledger = self.folder / "ledger"
        self._invitation = self.folder / "invitation.yaml"

    def settings(self) -> SiteSettings:
        with remedy_if_damaged(self.config, _NEW_CONFIG):
            return load_settings(SiteSettings, self.config, made_by=_JOIN)

    def approvals(self) -> Approvals:
        return Approvals(self.folder / "approvals")

    def first_stamp(self, run: int) -> Path:
        return self.work / "runs" / f"{run}.stamp"

    def locked(self) -> AbstractContextManager[None]:
        """Keep other commands from the ledger, so that two cannot both pass one of its checks."""
        try:
            prepare_folder(self.work, private=True)
        except InputError:
            # The centre may be told this, so it names no path.
            raise InputError(
                "The site cannot write in its folder `work`. Make it writable."
            ) from None
        return locked(self.work / "ledger.lock")

    def invitation(self) -> Invitation:
        with remedy_if_damaged(self._invitation, _JOIN_AGAIN):
            return load_settings(Invitation, self._invitation, made_by=_JOIN)

    def check_authority(self) -> None:
        """Raise if the invitation has lost the certificate by which the centre is known."""
        authority = self.invitation().authority
        with remedy_if_damaged(self._invitation, _JOIN_AGAIN):
            certificates_in(authority.encode(), str(self._invitation))

    def join(
        self, invitation_file: Path, data: Path | None, *, trusts: bool = False
    ) -> tuple[Path, str]:
        """Return the public key's file, and the key. A config or key that is here is kept."""
        invitation = load_settings(Invitation, invitation_file, made_by="distsi federation invite")
        certificates_in(invitation.authority.encode(), str(invitation_file))
        if self.config.exists() and data:
            raise InputError(f"{self.config} names the data already. Edit it, and omit `--data`.")
        if self.config.exists() and trusts:
            raise InputError(f"{self.config} exists. Put `trust_secure_sums: true` in its policy.")
        if not self.config.exists() and not (data and data.is_file()):
            problem = f"There is no file {data}. " if data else ""
            raise InputError(f"{problem}Name this site's table with `--data FILE`.")
        prepare_folder(self.folder, private=True)
        if data:
            write_atomically(
                self.config,
                _CONFIG.format(data=as_yaml(str(data.absolute())), trusts=as_yaml(trusts)),
            )
        if not self.key.exists():
            write_atomically(self.key, new_site_key(), private=True)
        write_atomically(self._invitation, read_bytes(invitation_file))
        public = public_key_of(read_bytes(self.key), str(self.key))
        write_atomically(self.folder / f"{invitation.name}.pub", f"{public}\n")
        return self.folder / f"{invitation.name}.pub", public


def check_folder(site_folder: SiteFolder) -> list[str]:
    """Raise what would fail every study, and return the warnings."""
    settings = site_folder.settings()
    public_key_of(read_bytes(site_folder.key), str(site_folder.key))
    prepare_folder(site_folder.logs)
    # The console may be a system's journal, which is no place for a patient's value.
    with site_log_advice(f"{site_folder.private_log} has the detail."):
        try:
            table = file_source(settings.data)(frozenset())
        except DistSIError as error:
            if detail := getattr(error, "detail", None):
                SiteLog(site_folder.logs, "site").private(f"{error}\n{detail}")
            raise InputError(
                f"This site cannot use the table that {site_folder.config} names. {error}"
            ) from None
    return warn_of_policy(settings.policy, table.names) + warn_of_no_approval(settings.policy)


def warn_of_no_approval(policy: Policy) -> list[str]:
    """Warn of a config with no `approval`, as from the first release or one that was cut short."""
    return [] if policy.approval else [_NO_APPROVAL_KEY]


def warn_of_policy(policy: Policy, columns: Sequence[str]) -> list[str]:
    """Warn of each misspelt name, which would silently keep its column from every study."""
    present = set(map(fold, columns))
    return [
        f"The policy's `{key}` names {name!r}, which is not in this site's table."
        f"{suggestion(name, columns)} Correct it in site.yaml, or remove it."
        for key, names in {"columns": policy.columns, "outcomes": policy.outcomes}.items()
        for name in names or ()
        if fold(name) not in present
    ]
