"""`DistSI` is the Flower strategy for selective inference with distributed data."""

import logging
import os
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from distsi_flower.centre.coordinator import Coordinator
from distsi_flower.centre.transcript import file_sink
from distsi_flower.errors import FederationError, InputError
from distsi_flower.flower.envelope import pack, unpack
from distsi_flower.flower.run_config import DEFAULT_WAIT
from distsi_flower.phrases import quoted
from distsi_flower.record import ResultsRecord
from distsi_flower.results.study import Results, results_of
from distsi_flower.study import Study
from distsi_flower.study.sources import site_names

from .nodes import NodeDirectory, Uploads, error_summary, exchange

_log = logging.getLogger("flwr")


class DistSI(Strategy):
    """DistSI is a Flower strategy that selects at the sites, and does inference at the centre.

    The sites agree on the candidate terms, and each that selects runs a Lasso. The study's
    `aggregation` makes one model of their choices. The sites then send summaries of their rows
    under that model, from which the study's `method` gives intervals and p-values that allow for
    the selection. The numbers are those of `analyze`.

    Parameters
    ----------
    study : Study
        The study, as from `load_study`.
    progress : callable, optional
        Called with one line of text as each round begins. By default, it goes to Flower's log.
    transcript : str or path-like, optional
        A file in which to keep each message as it arrives, for `distsi replay`.

    Attributes
    ----------
    results : Results
        The results, once `start` has returned.

    References
    ----------
    Liu and Panigrahi, Selective Inference with Distributed Data, JMLR 26, 2025.

    Examples
    --------
    >>> from flwr.serverapp import ServerApp
    >>> from distsi_flower import DistSI, load_study
    >>> app = ServerApp()
    >>> @app.main()
    ... def main(grid, context):
    ...     strategy = DistSI(load_study("/path/to/study.yaml"))
    ...     strategy.start(grid)
    ...     print(strategy.results.summary())
    """

    def __init__(
        self,
        study: Study,
        *,
        progress: Callable[[str], None] = _log.info,
        transcript: str | os.PathLike[str] | None = None,
    ) -> None:
        if not isinstance(study, Study):
            raise InputError("DistSI needs a study. Write DistSI(load_study(path)).")
        self._study = study
        self._progress = progress
        self._transcript = transcript
        self._timeout = DEFAULT_WAIT
        self._directory = NodeDirectory(progress)
        self._nodes: dict[str, int] = {}
        self._asked: list[Message] = []
        self._begun: Coordinator | None = None

    @property
    def results(self) -> Results:
        """The results are available once `start` has returned."""
        if self._begun is None:
            raise FederationError("There are no results yet. Call `start` first.")
        return results_of(self._begun.record)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int | None = None,
        timeout: float = DEFAULT_WAIT,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Run the study.

        Parameters
        ----------
        grid : Grid
            Flower's connection to the sites' nodes.
        timeout : float, optional
            How many seconds to wait for a site to connect or answer.
        initial_arrays, num_rounds, train_config, evaluate_config, evaluate_fn : optional
            The base class's arguments, which have no effect. The data decide how many rounds
            there are, and there is no model to start from or to evaluate.

        Returns
        -------
        Result
            Flower's result, whose arrays are the numeric columns of `results.table`.

        Raises
        ------
        InputError
            If the study or a site's data must change.
        FederationError
            If a site fails or does not answer, and the study cannot go on without it.
        ConvergenceError
            If a solver stops short of its answer.
        """
        self._begun, self._directory = self._new_coordinator(), NodeDirectory(self._progress)
        self._timeout = timeout
        self.summary()
        result = Result()
        while self._coordinator.request:
            server_round = self._coordinator.round
            requests = self.configure_train(server_round, result.arrays, ConfigRecord(), grid)
            replies = self._with_one_retry(grid, requests)
            arrays, metrics = self.aggregate_train(server_round, replies)
            result.arrays = arrays or result.arrays
            result.train_metrics_clientapp[server_round] = metrics or MetricRecord()
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Address the Coordinator's next request to every site, once they are online."""
        if self._coordinator.request is None:
            return []
        self._nodes, self._asked = {}, []
        messages = self._address(grid, self._coordinator.sites)
        self._progress(self._coordinator.progress)
        return messages

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Pass the replies to the Coordinator. After the last round, return the estimates."""
        coordinator = self._coordinator
        if coordinator.request is None:
            return None, None
        by_site = {}
        for reply in replies:
            if reply.has_error():
                self._progress(f"{self._sender(reply)} failed. {error_summary(reply)}")
            for site, data in self._contents(reply).items():
                by_site[site] = data
                coordinator.hear(site, data)
        coordinator.receive(by_site)
        metrics = MetricRecord({"sites": len(by_site), "bytes": sum(map(len, by_site.values()))})
        if coordinator.request or not isinstance(coordinator.record, ResultsRecord):
            return None, metrics
        numbers = self.results.table.select_dtypes("number")
        arrays = {name: Array(numbers[name].to_numpy()) for name in numbers.columns}
        return ArrayRecord(arrays), metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Send no messages, as there is nothing to evaluate."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        """Do nothing, as there is nothing to evaluate."""

    def summary(self) -> None:
        """Write one line about the study to Flower's log."""
        study = self._study
        sites = self._begun.sites if self._begun else site_names(study)
        line = "DistSI: %s model of %r at %d sites, by method %s"
        _log.info(line, study.family, study.outcome, len(sites), study.method)

    @property
    def _coordinator(self) -> Coordinator:
        """The Coordinator is made on first use, for callers who run the rounds by hand."""
        self._begun = self._begun or self._new_coordinator()
        return self._begun

    def _new_coordinator(self) -> Coordinator:
        sink = file_sink(Path(self._transcript)) if self._transcript else None
        return Coordinator(self._study, site_names(self._study), transcript=sink)

    def _address(self, grid: Grid, sites: Collection[str]) -> list[Message]:
        nodes = self._directory.wait_for(grid, sites, self._timeout)
        self._nodes |= nodes
        request, server_round = self._coordinator.request, self._coordinator.round
        assert request
        by_node: dict[int, list[str]] = {}
        for site, node in nodes.items():
            by_node.setdefault(node, []).append(site)
        data, kind = request.encode(), f"train.{request.kind}"
        messages = [
            Message(pack(dict.fromkeys(hosted, data)), node, kind, group_id=str(server_round))
            for node, hosted in by_node.items()
        ]
        self._asked += messages
        return messages

    def _with_one_retry(self, grid: Grid, messages: list[Message]) -> Iterator[Message]:
        """Yield the replies, and ask once more any site that was online but silent."""
        silent = set(self._nodes)
        for reply in self._send(grid, messages):
            silent -= self._contents(reply).keys()
            yield reply
        if silent:
            self._progress(f"No reply from {quoted(sorted(silent))}. Asking once more")
            yield from self._send(grid, self._address(grid, sorted(silent)))

    def _send(self, grid: Grid, messages: list[Message]) -> Iterable[Message]:
        if not messages:
            return ()
        if self._directory.is_deployed:
            uploads = Uploads(grid, self._nodes)
            return exchange(grid, messages, self._timeout, uploads.refuse_oversized)
        return grid.send_and_receive(messages, timeout=self._timeout)

    def _sender(self, reply: Message) -> str:
        """Name a reply's node. Flower answers for a dead one, whose request then names it."""
        asked = {each.metadata.message_id: each.metadata.dst_node_id for each in self._asked}
        node = reply.metadata.src_node_id
        if node not in self._nodes.values():
            node = asked.get(reply.metadata.reply_to_message_id, node)
        sites = sorted(site for site, host in self._nodes.items() if host == node)
        return f"The node of {quoted(sites)}" if sites else "A node"

    def _contents(self, reply: Message) -> dict[str, bytes]:
        """Unpack a reply by site. A node speaks only for the sites that it was asked as."""
        contents = {} if reply.has_error() else unpack(reply)
        node = reply.metadata.src_node_id
        return {site: data for site, data in contents.items() if self._nodes.get(site) == node}
