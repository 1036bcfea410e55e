"""This module finds the stored run that a command of the centre goes on with, or begins one."""

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.errors import InputError
from distsi_flower.federation.centre_folder import CentreFolder
from distsi_flower.phrases import joined
from distsi_flower.study.sources import site_names

from ..job import Job
from .exchange_folder import Check, ExchangeFolder, Files
from .message_file import MessageFile
from .stored_run import DamagedRun, StoredRun, stored_runs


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
            if isinstance(run, DamagedRun):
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


def damaged(run: StoredRun | DamagedRun) -> InputError:
    """Return the error for a run whose file has lost some of its content."""
    return InputError(
        f"{run.path} is cut short or damaged, so run {run.id} cannot go on. Restore that file's "
        "latest copy from a backup, or add `--restart` to begin a new run."
        + (
            " If it is another study's run, move it out of that folder. If a later release wrote "
            "it, upgrade distsi-flower."
            if isinstance(run, DamagedRun)
            else ""
        )
    )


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
    return StoredRun.begin(centre.transcripts, job.study, request.encode(), is_check=job.only_check)
