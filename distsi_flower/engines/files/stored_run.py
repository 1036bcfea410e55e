"""Between its commands, a run is stored only as a transcript in the centre's own folder."""

import re
import secrets
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.transcript import Answered, Asked, Closed, Opening, read_transcript
from distsi_flower.engines.job import Job
from distsi_flower.errors import InputError
from distsi_flower.federation.centre_folder import CentreFolder
from distsi_flower.phrases import joined
from distsi_flower.storage import prepare_folder, read_bytes, write_atomically
from distsi_flower.study import Study
from distsi_flower.study.sources import site_names

from .exchange_folder import Check, ExchangeFolder, Files
from .message_file import MessageFile, normal_form

FREE_KEYS = ("level", "on_site_failure")
"""These keys may change during a run, since no request depends on them, and nor does the model."""

_NAME = re.compile(r"files-(run|check)-(\d+)-(\d+)\.jsonl")
_FIRST_ID = 10**11


class RunFile:
    """A RunFile is what a run's name tells, which is all that is known of a damaged run."""

    def __init__(self, path: Path) -> None:
        name = _NAME.fullmatch(path.name)
        assert name
        self.path = path
        self.is_check, self.serial, self.id = name[1] == "check", int(name[2]), int(name[3])


class StoredRun(RunFile):
    """A StoredRun is a run's file, which each change replaces in one step, in case of a crash.

    Whoever changes it must hold the centre's lock on runs by files.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._read()

    @property
    def is_cut_short(self) -> bool:
        """A file is cut short if it ends within a line, or before its first request."""
        return not self._content.endswith(b"\n") or not self.transcript.requests

    @property
    def is_finished(self) -> bool:
        return len(self.transcript.rounds) == len(self.transcript.requests)

    @property
    def round(self) -> int:
        """This is the number of the open round, or else of the last."""
        return len(self.transcript.requests)

    @property
    def request(self) -> bytes:
        """This is the last request as recorded, as recomputing might change its last digits."""
        return self.transcript.requests[-1].encode()

    @property
    def lines(self) -> list[str]:
        return self._content.decode().split("\n")[:-1]

    def replies_in(self, number: int) -> dict[str, bytes]:
        return [*self.transcript.rounds, self.transcript.open_round][number - 1]

    def changed_keys(self, study: Study) -> list[str]:
        """List the keys in which this study is not the run's, apart from the `FREE_KEYS`."""
        then, now = (each.model_dump(mode="json") for each in (self.transcript.study, study))
        return [key for key in then | now if then.get(key) != now.get(key) and key not in FREE_KEYS]

    def restate(self, study: Study) -> None:
        if study != self.transcript.study:
            self._replace(_lines(_opening(study)) + self._content.partition(b"\n")[2])

    def add_reply(self, site: str, reply: bytes) -> None:
        self._add(Answered(round=self.round, site=site, message=reply.decode()))

    def end_round(self, next_request: bytes | None) -> None:
        following = [_asked(self.round + 1, next_request)] if next_request else []
        self._add(Closed(round=self.round), *following)

    def _add(self, *entries: BaseModel) -> None:
        self._replace(self._content + _lines(*entries))

    def _replace(self, content: bytes) -> None:
        write_atomically(self.path, content)
        self._read()

    def _read(self) -> None:
        self._content = read_bytes(self.path)
        self.transcript = read_transcript(self.path)


def stored_runs(folder: Path, *, is_check: bool) -> list[RunFile]:
    """Return the checks, or else the runs, latest first. Each that can be read is a StoredRun."""
    runs = [run for run in _run_files(folder) if run.is_check == is_check]
    for k, run in enumerate(runs):
        with suppress(InputError):
            runs[k] = StoredRun(run.path)
    return sorted(runs, key=lambda run: (run.serial, run.id), reverse=True)


def _run_files(folder: Path) -> list[RunFile]:
    return [RunFile(path) for path in folder.glob("files-*") if _NAME.fullmatch(path.name)]


def _opening(study: Study) -> Opening:
    assert isinstance(study.sites, tuple)
    return Opening(study=study, sites=study.sites)


def _asked(number: int, request: bytes) -> Asked:
    return Asked(round=number, message=normal_form(request).decode())


def _lines(*entries: BaseModel) -> bytes:
    return "".join(f"{entry.model_dump_json()}\n" for entry in entries).encode()


def find_run(
    job: Job,
    centre: CentreFolder,
    folder: ExchangeFolder,
    files: Files,
    check: Check,
    *,
    restart: bool,
) -> StoredRun:
    """Return the study's latest run, or begin one and take other runs' files out of `files`."""
    runs = stored_runs(centre.transcripts, is_check=job.only_check)
    readable = [run for run in runs if isinstance(run, StoredRun)]
    latest = next((run for run in readable if not run.changed_keys(job.study)), None)
    served = folder.served(latest.id, latest.round, check) if latest else {}
    is_sound = latest is not None and _is_whole(latest, files | served)
    here = {file.run for file in files.values()}
    if restart:
        if latest and is_sound and _can_go_on(latest, files):
            # Most likely the last command was recalled, with its `--restart`.
            raise InputError(
                f"{folder.folder} holds new replies for run {latest.id}. Leave out `--restart` to "
                "go on from them. To begin again all the same, give another `--exchange`."
            )
    else:
        for run in runs[: runs.index(latest)] if latest else runs:
            if not isinstance(run, StoredRun):
                # It may be this study's latest run, unless the folder shows that another is.
                if run.id in here or not (latest and latest.id in here):
                    raise damaged(run)
                folder.name(run.path, "cannot be read. It is not this run's, which goes on.")
        if latest:
            if not is_sound:
                raise damaged(latest)
            _name_lost_replies(latest, folder, served, files)
            return latest
        _refuse_another_under_way(job, folder, [run for run in readable if run.id in here])
    run = _begin(job, centre)
    for path in [path for path in files if files[path].run in {each.id for each in runs}]:
        folder.put_away(path)
        del files[path]
    job.progress(f"Began run {run.id}, which is kept in {run.path}")
    if restart:
        job.progress("From now on, leave out `--restart`.")
    return run


def damaged(run: RunFile) -> InputError:
    """Return the error for a run whose file has lost some of its content."""
    text = (
        f"{run.path} is cut short or damaged, so run {run.id} cannot go on. Restore that file's "
        "latest copy from a backup, or add `--restart` to begin a new run."
    )
    if not isinstance(run, StoredRun):
        text += (
            " If it is another study's run, move it out of that folder. If a later release wrote "
            "it, upgrade distsi-flower."
        )
    return InputError(text)


def _is_whole(run: StoredRun, files: Files) -> bool:
    """Say whether the run's file is neither cut within a line nor behind the exchanged files."""
    is_behind = any(file.run == run.id and file.round > run.round for file in files.values())
    return not run.is_cut_short and not is_behind


def _can_go_on(run: StoredRun, files: Files) -> bool:
    """Say whether the run has new replies, and no refusal that may need a restart."""
    due = [file for file in files.values() if (file.run, file.round) == (run.id, run.round)]
    return any(_is_unread(file, run) for file in due) and not any(file.refusal for file in due)


def _is_unread(file: MessageFile, run: StoredRun) -> bool:
    is_due = (file.run, file.round) == (run.id, run.round) and not run.is_finished
    is_answer = not file.is_request and not file.refusal
    return is_due and is_answer and file.sender not in run.transcript.open_round


def _name_lost_replies(run: StoredRun, folder: ExchangeFolder, served: Files, files: Files) -> None:
    back = {file.sender for file in files.values() if _is_unread(file, run)}
    for path, file in served.items():
        if _is_unread(file, run) and file.sender not in back:
            folder.name(
                path,
                f"was read before, but {run.path} has lost it. Move it back to {folder.folder}, "
                "and give this command again.",
            )


def _refuse_another_under_way(job: Job, folder: ExchangeFolder, runs: list[StoredRun]) -> None:
    if run := next((run for run in runs if not run.is_finished), None):
        keys = joined([f"`{key}`" for key in run.changed_keys(job.study)])
        raise InputError(
            f"The study differs in {keys} from that of run {run.id}, which is under way in "
            f"{folder.folder}. Change it back to go on, or add `--restart` to begin again. For a "
            "second study, give another `--exchange`."
        )


def _begin(job: Job, centre: CentreFolder) -> StoredRun:
    sites = site_names(job.study)
    centre.require_admitted(sites)
    request = Coordinator(job.study, sites, only_check=job.only_check).request
    assert request
    serial = max((each.serial for each in _run_files(centre.transcripts)), default=0) + 1
    run = _FIRST_ID + secrets.randbelow(9 * _FIRST_ID)
    kind = "check" if job.only_check else "run"
    path = centre.transcripts / f"files-{kind}-{serial:04}-{run}.jsonl"
    prepare_folder(centre.transcripts)
    write_atomically(path, _lines(_opening(job.study), _asked(1, request.encode())))
    return StoredRun(path)
