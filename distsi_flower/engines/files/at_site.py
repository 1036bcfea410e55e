"""`distsi site answer` answers the requests in a folder, as a deployed site would."""

import json
import re
from collections.abc import Callable
from pathlib import Path

from distsi_flower.errors import FederationError, InputError
from distsi_flower.federation import certificates
from distsi_flower.federation.signing import fault_in_signature
from distsi_flower.phrases import printable
from distsi_flower.site.deployed import answer_as_deployed
from distsi_flower.site.folder import SiteFolder, warn_of_no_approval
from distsi_flower.site.log import readable
from distsi_flower.storage import prepare_folder, read_bytes, write_atomically

from .exchange_folder import ExchangeFolder, Files
from .message_file import CENTRE, MessageFile, Unusable, digest_of

_Print = Callable[[str], None]


def answer_folder(
    site_folder: SiteFolder,
    exchange: Path,
    out: Path | None,
    *,
    show: _Print,
    say: _Print,
    warn: _Print,
) -> None:
    """Answer each run's latest request. The replies go to `out`, or else beside the requests."""
    site = _Answering(site_folder, show, say, warn)
    inbox = outbox = ExchangeFolder(exchange, warn)
    files = inbox.read(site.check)
    requests = {path: file for path, file in files.items() if file.is_request}
    prepare_folder(out or exchange)
    if out and not out.samefile(exchange):
        outbox = ExchangeFolder(out, warn)
        files = outbox.read(site.check)
    replies = {path: file for path, file in files.items() if not file.is_request}

    due: dict[int, Path] = {}
    for path, request in sorted(requests.items(), key=lambda item: -item[1].round):
        later = requests[due[request.run]].round if request.run in due else 0
        if request.round < (reached := max(later, site.last_round(request.run))):
            is_answered = any(_answers(reply, request) for reply in replies.values())
            fault = f"is stale: it is for round {request.round}, and its run has reached {reached}."
            inbox.put_away(path, "" if is_answered else fault)
        elif later:
            inbox.put_away(path, f"repeats {due[request.run].name}.")
        else:
            due[request.run] = path
    if not due:
        raise InputError(
            f"{exchange} holds no request that {site.name!r} can answer. Put the centre's latest "
            "file there."
        )
    answered = [site.answer(path, requests[path], outbox, replies) for path in due.values()]
    if not all(answered):
        raise FederationError(
            "This site refused a request. If the cause lies here, mend it and give this command "
            "again. If not, send the refusal to the centre."
        )


def _answers(reply: MessageFile, request: MessageFile) -> bool:
    asked = request.run, request.round, digest_of(request.body)
    return (reply.run, reply.round, reply.answers) == asked


class _Answering:
    def __init__(self, site_folder: SiteFolder, show: _Print, say: _Print, warn: _Print) -> None:
        self._folder, self._show, self._say, self._warn = site_folder, show, say, warn
        self._last_rounds: dict[int, int] = {}
        self._invitation = site_folder.invitation()
        self.name = self._invitation.name
        # A fault in the config is for the data manager, who is here, and not for the centre.
        for warning in warn_of_no_approval(site_folder.settings().policy):
            warn(warning)
        site_folder.check_authority()
        self._key = read_bytes(site_folder.key)
        self._public_key = certificates.public_key_of(self._key, str(site_folder.key))

    def check(self, file: MessageFile) -> None:
        if file.site != self.name:
            raise Unusable(
                f"is {'for' if file.is_request else 'from'} {file.site!r}, and this site is "
                f"{self.name!r}. Take it out of the folder, and tell the centre."
            )
        if file.is_request:
            authority, host = self._invitation.authority, self._invitation.host
            if fault := fault_in_signature(
                file.statement, file.signature, file.certificates, authority, host
            ):
                raise Unusable(
                    f"{fault}. Ask the centre for another copy, or for a new invitation if its "
                    "certificate has changed."
                )
        elif not certificates.is_signed(file.statement, file.signature, self._public_key):
            raise Unusable("has been edited, so the centre would not take it. Delete it.")

    def last_round(self, run: int) -> int:
        """Return the last round that this site had answered when the command began."""
        if run not in self._last_rounds:
            path = self._round_file(run)
            text = read_bytes(path).strip() if path.exists() else b"0"
            if not re.fullmatch(rb"\d{1,9}", text):
                self._warn(
                    f"{path} is damaged, so this site cannot tell whether a request of that run is "
                    "stale. The next answer writes it anew, and nothing need be done."
                )
                text = b"0"
            self._last_rounds[run] = int(text)
        return self._last_rounds[run]

    def answer(
        self, path: Path, request: MessageFile, outbox: ExchangeFolder, replies: Files
    ) -> bool:
        """Show and write the reply, unless it is in `replies`. Return False for a refusal."""
        own = {at: reply for at, reply in replies.items() if reply.run == request.run}
        standing = (at for at in own if _answers(own[at], request) and not own[at].refusal)
        if written := next(standing, None):
            self._say(printable(f"{path} is answered already. Send {written} to the centre."))
            return True
        outlook = printable(request.rounds_left)
        self._say(f"Run {request.run}, round {request.round}. {outlook}".strip())
        if request.round == self.last_round(request.run):
            self._say("This site has answered it before, and does so again.")
        reply = self._reply(request)
        written = outbox.write(reply)
        if not reply.refusal:
            prepare_folder(self._round_file(request.run).parent, private=True)
            write_atomically(self._round_file(request.run), str(request.round))
        for earlier in own:
            outbox.put_away(earlier)
        self._show(readable(reply.body))
        self._say(f"Wrote {written}")
        if reply.refusal:
            return False
        self._say("Nothing has been sent. Read the reply, and then send that file to the centre.")
        return True

    def _reply(self, request: MessageFile) -> MessageFile:
        message = answer_as_deployed(self._folder, self.name, request.run, request.body)
        return MessageFile(
            kind="distsi-flower reply",
            run=request.run,
            round=request.round,
            sender=self.name,
            addressee=CENTRE,
            answers=digest_of(request.body),
            message=json.loads(message),
        ).signed(lambda statement: certificates.signature_of(statement, self._key))

    def _round_file(self, run: int) -> Path:
        return self._folder.work / "runs" / f"{run}.round"
