"""The centre's command takes in the replies that have come, and writes the requests now due."""

import json
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from distsi_flower.centre.active_sites import is_too_new, refused
from distsi_flower.centre.advice import why_each_site_is_needed
from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.errors import DistSIError, InputError
from distsi_flower.federation.centre_folder import CentreFolder
from distsi_flower.federation.certificates import is_signed
from distsi_flower.federation.signing import Signer, fault_in_signature
from distsi_flower.phrases import quoted, suggestion
from distsi_flower.protocol.messages import Refusal
from distsi_flower.record import RunRecord
from distsi_flower.storage import locked, prepare_folder
from distsi_flower.study import Study
from distsi_flower.study.sources import site_names

from ..job import Job
from .exchange_folder import ExchangeFolder, Files
from .message_file import CENTRE, MessageFile, Unusable, digest_of
from .stored_run import FREE_KEYS, StoredRun, damaged, find_run

# `docs/rounds.md` has the counts by family and method.
USUAL_FOR_A_RUN = "A study usually takes 3 to 8 rounds in all."
USUAL_FOR_A_CHECK = "A check takes 2 or 3 rounds in all."


def run_by_files(
    job: Job,
    centre: CentreFolder,
    exchange: Path,
    *,
    warn: Callable[[str], None],
    restart: bool = False,
    without: Collection[str] = (),
) -> RunRecord | None:
    """Take the study's run as far as the replies allow. The result is None while it waits.

    `without` are sites that will never answer.
    """
    job = replace(job, study=job.study.on_sites(site_names(job.study)))
    _check_without(job.study, without)
    signer = centre.signer()
    prepare_folder(exchange)
    folder = ExchangeFolder(exchange, warn)
    with locked(centre.files_lock):
        check = signature_check(centre)
        files = folder.read(check)
        run = find_run(job, centre, folder, files, check, restart=restart)
        return _Step(job, run, folder, signer, without).take(files)


def _check_without(study: Study, without: Collection[str]) -> None:
    sites = site_names(study)
    for site in without:
        if site not in sites:
            raise InputError(
                f"`--without` names {site!r}, which is not in the study.{suggestion(site, sites)}"
            )
    if without and (why := why_each_site_is_needed(study)):
        raise InputError(f"{why} Take it out of `sites`, and begin a new run with `--restart`.")
    if without and study.on_site_failure == "stop":
        raise InputError(
            "`--without` needs `on_site_failure: continue`. Add that to the study. The run keeps "
            "its replies."
        )


def signature_check(centre: CentreFolder) -> Callable[[MessageFile], None]:
    """Return the check that this centre signed a file, or the admitted site that it names."""
    admitted, authority = centre.admitted(), centre.authority_for_sites()

    def check(file: MessageFile) -> None:
        if file.is_request:
            if fault_in_signature(
                file.statement, file.signature, file.certificates, authority, centre.settings.host
            ):
                raise Unusable(
                    "has been edited, or is another federation's. Take it out of the folder. Any "
                    "request that is due is written again."
                )
        elif file.sender not in admitted:
            raise Unusable(
                f"is from {file.sender!r}, which this federation has not admitted. Check "
                "`--federation`, or take it out of the folder."
            )
        elif not is_signed(file.statement, file.signature, admitted[file.sender]):
            raise Unusable(
                f"has been edited, or was not signed with the key admitted for {file.sender!r}. "
                "Ask that site for another copy."
            )

    return check


class _Step:
    """A Step is one command's work on a run. It records a reply before it moves its file."""

    def __init__(
        self,
        job: Job,
        run: StoredRun,
        folder: ExchangeFolder,
        signer: Signer,
        without: Collection[str],
    ) -> None:
        self._job, self._run, self._folder = job, run, folder
        self._signer, self._without = signer, without
        self._say = job.progress
        free = {key: getattr(job.study, key) for key in FREE_KEYS}
        self._study = run.transcript.study.model_copy(update=free)
        self._coordinator = Coordinator(self._study, run.transcript.sites, only_check=run.is_check)

    def take(self, files: Files) -> RunRecord | None:
        run, was_finished = self._run, self._run.is_finished
        self._catch_up()
        left = {path: file for path, file in files.items() if not self._take_in(path, file)}
        if not was_finished and set(self._awaited) <= set(self._without):
            self._end_round()
        # Requests that are answered, and refusals that are overcome.
        for path, file in list(left.items()):
            if file.round != run.round or file.site not in self._awaited:
                self._folder.put_away(path)
                del left[path]
        if not run.is_finished:
            self._ask(left)
            return None
        if was_finished:
            self._say(f"Run {run.id} has finished already. To ask the sites anew, add `--restart`.")
        if sink := self._job.transcript:
            for line in run.lines:
                sink(line)
        return self._coordinator.record

    @property
    def _awaited(self) -> list[str]:
        asked = () if self._run.is_finished else self._coordinator.sites
        return [site for site in asked if site not in self._run.transcript.open_round]

    def _catch_up(self) -> None:
        run = self._run
        try:
            self._coordinator.catch_up(run.transcript)
        except DistSIError as error:
            if self._study.on_site_failure == run.transcript.study.on_site_failure:
                error.add_note(
                    f"Run {run.id} cannot go on from {run.path}. If that file is damaged, restore "
                    "it from a backup. Or add `--restart` for a new run."
                )
                raise
            raise InputError(
                f"Run {run.id} has gone on without a site. Set `on_site_failure: continue` again."
            ) from None
        if run.is_finished and self._coordinator.request:
            raise damaged(run)
        run.restate(self._study)

    def _take_in(self, path: Path, file: MessageFile) -> bool:
        """Deal with any file but this run's requests and refusals, and say whether it was."""
        run, folder, site = self._run, self._folder, file.site
        if file.run != run.id:
            folder.name(
                path,
                f"belongs to run {file.run}, and this is run {run.id}. Move it to that run's "
                "folder, or delete it if that run is over.",
            )
        elif file.is_request or self._is_refused(file):
            return False
        elif file.body == run.replies_in(file.round).get(site):
            folder.put_away(path, f"repeats the reply of {site!r} in round {file.round}.")
        elif file.round < run.round or run.is_finished:
            folder.put_away(path, f"is stale: round {file.round} is over.")
        elif file.answers != digest_of(run.request) or site not in self._coordinator.sites:
            folder.name(
                path,
                f"answers another request than round {run.round} has for {site!r}. Take it out of "
                "the folder, and send that site the request that is there.",
            )
        else:
            again = ", in place of its earlier one" * (site in run.transcript.open_round)
            run.add_reply(site, file.body)
            folder.put_away(path)
            self._say(f"Read the reply of {site!r} in round {run.round}{again}.")
        return True

    def _is_refused(self, file: MessageFile) -> bool:
        """Say whether the site must answer again. The run gets past a request that was too new."""
        refusal = file.refusal
        return bool(refusal and not is_too_new(self._coordinator.request, refusal))

    def _end_round(self) -> None:
        run, coordinator = self._run, self._coordinator
        lost = self._awaited
        try:
            coordinator.check_request()
            coordinator.receive(run.transcript.open_round)
        except DistSIError as error:
            error.add_note(
                f"Run {run.id} cannot get past round {run.round}. Once the cause below is mended, "
                "add `--restart` for a new run."
            )
            raise
        if lost:
            self._say(f"Going on without {quoted(lost)}.")
        run.end_round(coordinator.request.encode() if coordinator.request else None)

    def _ask(self, files: Files) -> None:
        """See that each awaited site's request is in the folder, and say what is awaited."""
        run, awaited = self._run, self._awaited
        outlook = USUAL_FOR_A_CHECK if run.is_check else USUAL_FOR_A_RUN
        self._say(f"{self._coordinator.progress}. {outlook}")
        present = {file.site: path for path, file in files.items() if file.body == run.request}
        for site in awaited:
            path = present.get(site) or self._folder.write(self._request(site, outlook))
            self._say(f"  for {site!r}: {path}")
        self._say(
            f"Waiting for {quoted(awaited)}. Send each its request, put the replies in "
            f"{self._folder.folder}, and give this command again."
        )
        if given_up := [site for site in awaited if site in self._without]:
            self._say(f"Keep `--without` for {quoted(given_up)} until the others have replied.")
        wanted = [file for file in files.values() if file.site not in self._without]
        if refusals := {file.site: each for file in wanted if (each := file.refusal)}:
            raise self._refused(refusals)

    def _request(self, site: str, outlook: str) -> MessageFile:
        return MessageFile(
            kind="distsi-flower request",
            run=self._run.id,
            round=self._run.round,
            sender=CENTRE,
            addressee=site,
            rounds_left=outlook,
            message=json.loads(self._run.request),
            certificates=self._signer.certificates,
        ).signed(self._signer.sign)

    def _refused(self, refusals: dict[str, Refusal]) -> DistSIError:
        self._coordinator.state.sites.require_features(refusals)
        error = refused(refusals, some_answered=bool(self._run.transcript.open_round))
        return type(error)(
            f"{error}\nThe run is kept. Once the cause is mended, the site can answer the same "
            "request again. If the study must change, or a table that has answered, add "
            "`--restart`."
        )
