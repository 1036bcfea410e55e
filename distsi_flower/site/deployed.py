"""A deployed site gets a new process for each message, so it keeps in its folder what must last."""

import hashlib
import hmac
import json
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from distsi_flower.data.raw import Labels, RawTable
from distsi_flower.data.sources import file_source
from distsi_flower.errors import SEE_SITE_LOG, FederationError, InputError
from distsi_flower.federation.settings import SiteSettings
from distsi_flower.phrases import printable
from distsi_flower.protocol.messages import REQUESTS, Describe
from distsi_flower.release import installed_release
from distsi_flower.settings.files import DataFile
from distsi_flower.storage import append, prepare_folder, read_bytes, write_atomically

from .folder import SiteFolder
from .ledger import Entry, Ledger
from .log import SiteLog, readable
from .oversight import Oversight
from .run_keys import Credentials, KeyFolder
from .site import Site

_CHANGED = (
    "Its data or its config changed during the study, so its earlier answers no longer hold. Run "
    "the study again."
)

_MAX_UNREADABLE = 2000
_SETS_OF_COLUMNS = "categories", "unmatched", "respelled", "times"

_READER = 5
"""This goes up whenever some file comes to be read differently, so older caches are not used."""


def answer_as_deployed(site_folder: SiteFolder, name: str, run: int, request: bytes) -> bytes:
    """Answer as the site that the centre calls `name`. Like `Site.answer`, this never raises."""
    log = _DeployedLog(site_folder, run, request)
    first = site_folder.first_stamp(run)
    try:
        with site_folder.locked():
            is_new = not os.path.exists(first)  # noqa: PTH110 - `Path.exists` may raise.
            reply = _answer(site_folder, name, run, request, log)
            if is_new and log.has_refused:
                # Nothing rests on this data and config yet, so the site may mend them and go on.
                with suppress(OSError):
                    first.unlink()
            return reply
    except InputError as error:
        return log.refuse(error)


def _answer(site_folder: SiteFolder, name: str, run: int, request: bytes, log: SiteLog) -> bytes:
    try:
        site = _site(site_folder, name, run, log)
    except Exception as error:
        # These messages name the site's paths and quote its config, which are its own affair.
        public = FederationError(f"It cannot open its config or its data. {SEE_SITE_LOG}")
        return log.refuse(error, error if isinstance(error, FederationError) else public)
    return site.answer(request)


def _site(site_folder: SiteFolder, name: str, run: int, log: SiteLog) -> Site:
    if name != (own := site_folder.invitation().name):
        raise FederationError(f"It joined as {own!r}. Admit its key under that name.")
    settings = site_folder.settings()
    content = _content_digest(settings)
    stamp, export = _stamp(site_folder, settings, content), export_of(settings, content)
    first = site_folder.first_stamp(run)
    prepare_folder(first.parent, private=True)
    if not first.exists():
        write_atomically(first, stamp)
    if not re.fullmatch(rb"[0-9a-f]{32}", recorded := read_bytes(first)):
        raise _damaged(first, "this run's stamp", "The centre checks the stamp too.")
    if recorded.decode() != stamp:
        raise FederationError(_CHANGED)

    def read(as_text: frozenset[str]) -> RawTable:
        table = file_source(settings.data)(as_text)
        if _content_digest(settings) != content:
            raise FederationError(_CHANGED)
        return table

    def source(as_text: frozenset[str]) -> RawTable:
        key = hashlib.sha256(repr((stamp, sorted(as_text), installed_release())).encode())
        return cached_table(site_folder.work / "cache", key.hexdigest(), lambda: read(as_text))

    return Site(
        name,
        source,
        settings.policy,
        log=log,
        tally=_Tally(first.with_suffix(".answered")),
        stamp=stamp,
        memory=KeyFolder(site_folder.ledger),
        oversight=Oversight(name, settings.policy, export, stamp, site_folder),
        credentials=Credentials(read_bytes(site_folder.key), settings.peers, run),
    )


def _content_digest(settings: SiteSettings) -> bytes:
    data = settings.data
    with (data.file if isinstance(data, DataFile) else data).open("rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def export_of(settings: SiteSettings, content: bytes = b"") -> str:
    """Return a digest of the table's file, and of how it is read. It never leaves the site."""
    data = settings.data if isinstance(settings.data, DataFile) else DataFile(file=settings.data)
    options = data.model_dump_json(exclude={"file"}, exclude_defaults=True)
    return hashlib.sha256((content or _content_digest(settings)) + options.encode()).hexdigest()


def _stamp(site_folder: SiteFolder, settings: SiteSettings, content: bytes) -> str:
    """Return a digest of the data and the config, keyed so that the centre cannot test a guess.

    A config's later keys are left out while unused, so that a run can resume after an upgrade.
    """
    key = hashlib.sha256(b"stamp" + read_bytes(site_folder.key)).digest()
    return hmac.digest(key, content + settings.model_dump_json().encode(), "sha256").hex()[:32]


class _DeployedLog(SiteLog):
    """This log writes one request beside its reply, and notes both in the ledger.

    It also tells the console of a refusal, where Flower says only "Sent successfully".
    """

    def __init__(self, site_folder: SiteFolder, run: int, request: bytes) -> None:
        super().__init__(site_folder.logs, "site")
        self.has_refused = False
        self._advice = f"{site_folder.private_log} has the detail."
        self._ledger, self._run, self._request = Ledger(site_folder.ledger), str(run), request

    def sent(self, reply: bytes) -> None:
        asked, study, about, kind = repr(self._request[:_MAX_UNREADABLE]), "", "", "unreadable"
        with suppress(ValidationError):
            request = REQUESTS.validate_json(self._request)
            task = request.task if isinstance(request, Describe) else request.plan.task
            asked, study, kind = readable(self._request), request.study, request.kind
            about = f"{task.outcome}, {task.family}"
        heading = f"# Run {self._run} of the study {study or '(unnamed)'} asked:"
        self.write("sent", f"{heading}\n{asked}\n# This site sent:\n{readable(reply)}")
        content = json.loads(reply)
        entry = Entry(
            time=datetime.now(UTC),
            run=self._run,
            study=study,
            about=about,
            request=kind,
            reply=content["kind"],
            reason=content.get("reason", ""),
        )
        self._ledger.note(entry)

    def refuse(self, error: Exception, told: Exception | None = None) -> bytes:
        self.has_refused = True
        reply = super().refuse(error, told)
        reason = json.loads(reply)["reason"].replace(SEE_SITE_LOG, self._advice)
        print(f"This site refused the request. {printable(reason)}", file=sys.stderr)
        return reply


class _Tally(dict[str, bool]):
    """A _Tally keeps the digests of a run's requests in a file, with a line for each."""

    def __init__(self, path: Path) -> None:
        self._path = path
        text = read_bytes(path) if path.exists() else None
        if text is not None and not re.fullmatch(rb"([0-9a-f]{64}\r?\n)+", text):
            raise _damaged(path, "its count of this run's rounds", "The count then begins again.")
        super().__init__(dict.fromkeys((text or b"").decode().split(), True))

    def __setitem__(self, digest: str, value: bool, /) -> None:
        super().__setitem__(digest, value)
        append(self._path, f"{digest}\n")


def _damaged(path: Path, content: str, consequence: str) -> FederationError:
    return FederationError(
        f"It cannot read {content}, in work/runs/{path.name} in its folder. Its data manager can "
        f"delete that file, and answer again. {consequence}"
    )


def cached_table(folder: Path, key: str, read: Callable[[], RawTable]) -> RawTable:
    """Load the table of this `key`, or `read` and keep it alone. A broken cache is done without."""
    key = f"{key}.{_READER}"
    with suppress(OSError, ValueError, KeyError, EOFError):
        return _load(folder / key)
    table = read()
    with suppress(OSError):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(0o700)
        draft = Path(tempfile.mkdtemp(dir=folder))
        _save(draft, table)
        draft.rename(folder / key)
    return table


def _save(folder: Path, table: RawTable) -> None:
    about = {
        "names": table.names,
        "labels": [[j, labels.labels] for j, labels in table.texts.items()],
        "codes": [[j, codes.labels] for j, codes in table.codes.items()],
        "unscaled": list(table.unscaled),
        **{name: sorted(getattr(table, name)) for name in _SETS_OF_COLUMNS},
        "faults": list(table.faults.items()),
        "is_guessed": table.is_guessed,
    }
    arrays = {
        "numbers": table.numbers.T,
        "labels": np.array([each.codes for each in table.texts.values()]),
        "codes": np.array([each.codes for each in table.codes.values()]),
        "unscaled": np.array(list(table.unscaled.values())),
    }
    for name, array in arrays.items():
        with (folder / f"{name}.npy").open("wb") as file:
            np.save(file, array)
            file.flush()
            os.fsync(file.fileno())
    (folder / "about.json").write_text(json.dumps(about))


def _load(folder: Path) -> RawTable:
    about = json.loads((folder / "about.json").read_text())

    def labelled(name: str) -> dict[int, Labels]:
        rows = zip(np.load(folder / f"{name}.npy"), about[name], strict=True)
        return {j: Labels(row, tuple(labels)) for row, (j, labels) in rows}

    return RawTable(
        names=tuple(about["names"]),
        numbers=np.asarray(np.load(folder / "numbers.npy", mmap_mode="r")).T,
        texts=labelled("labels"),
        is_guessed=about["is_guessed"],
        codes=labelled("codes"),
        unscaled=dict(zip(about["unscaled"], np.load(folder / "unscaled.npy"), strict=True)),
        faults=dict(about["faults"]),
        **{name: frozenset(about[name]) for name in _SETS_OF_COLUMNS},
    )
