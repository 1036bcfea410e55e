"""The Flower strategy for selective inference with distributed data."""

import logging
from collections.abc import Callable, Iterable

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Result, Strategy

from distsi_flower.data.sources import site_names
from distsi_flower.envelope import pack, unpack
from distsi_flower.errors import InputError
from distsi_flower.protocol.coordinator import Coordinator
from distsi_flower.report.record import Outcome
from distsi_flower.report.results import Results, results_of
from distsi_flower.study import Study

from .roster import find_nodes, last_words

_log = logging.getLogger("flwr")

_DEFAULT_TIMEOUT = 3600.0


class DistSI(Strategy):
    """Selective inference with distributed data (Liu and Panigrahi, JMLR 26, 2025).

    Each site runs a Lasso. The strategy takes the union of their choices, collects each site's
    MLE, observed information and subgradient on those columns, and solves one convex problem for
    intervals and p-values that allow for the selection::

        strategy = DistSI(load_study("study.yaml"))
        strategy.start(grid)
        print(strategy.results.summary())

    `progress` is called with one line of text as each round begins. Flower's log is the default.
    """

    _nodes: dict[str, int]
    _only_check = False

    def __init__(self, study: Study, *, progress: Callable[[str], None] = _log.info) -> None:
        if not isinstance(study, Study):
            raise InputError("DistSI needs a study. Write DistSI(load_study(path)).")
        self._study = study
        self._progress = progress
        self._timeout = _DEFAULT_TIMEOUT
        self._begin()

    @property
    def results(self) -> Results:
        """The results, once `start` has returned."""
        return results_of(self._coordinator.outcome)

    def start(
        self,
        grid: Grid,
        initial_arrays: ArrayRecord | None = None,
        num_rounds: int | None = None,
        timeout: float = _DEFAULT_TIMEOUT,
        train_config: ConfigRecord | None = None,
        evaluate_config: ConfigRecord | None = None,
        evaluate_fn: Callable[[int, ArrayRecord], MetricRecord | None] | None = None,
    ) -> Result:
        """Run the study. `timeout` is how many seconds to wait for the sites, in each round.

        The data decide how many rounds there are, and there is no model to start from or to
        evaluate, so the base class's other arguments have no effect.
        """
        self._begin()
        self._timeout = timeout
        self.summary()
        result = Result()
        while self._coordinator.request:
            server_round = self._coordinator.round
            requests = self.configure_train(server_round, result.arrays, ConfigRecord(), grid)
            replies = grid.send_and_receive(requests, timeout=timeout)
            arrays, metrics = self.aggregate_train(server_round, replies)
            result.arrays = arrays or result.arrays
            result.train_metrics_clientapp[server_round] = metrics or MetricRecord()
        return result

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """Address the Coordinator's next request to every site."""
        request = self._coordinator.request
        if request is None:
            return []
        self._nodes = self._nodes or find_nodes(
            grid, self._coordinator.sites, timeout=self._timeout, progress=self._progress
        )
        self._progress(self._coordinator.progress)
        data = request.encode()
        by_node: dict[int, dict[str, bytes]] = {}
        for site in self._coordinator.sites:
            by_node.setdefault(self._nodes[site], {})[site] = data
        return [
            Message(pack(requests), node, f"train.{request.kind}", group_id=str(server_round))
            for node, requests in by_node.items()
        ]

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """Pass the replies to the Coordinator. After the last round, return the estimates."""
        if self._coordinator.request is None:
            return None, None
        by_site = {}
        for reply in replies:
            if reply.has_error():
                self._progress(f"A node failed. {last_words(reply)}")
                continue
            for site, data in unpack(reply).items():
                if self._nodes.get(site) == reply.metadata.src_node_id:
                    by_site[site] = data
        self._coordinator.receive(by_site)
        metrics = MetricRecord({"sites": len(by_site), "bytes": sum(map(len, by_site.values()))})
        if self._coordinator.request or self._only_check:
            return None, metrics
        numbers = self.results.table.select_dtypes("number")
        return ArrayRecord(
            {name: Array(numbers[name].to_numpy()) for name in numbers.columns}
        ), metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> list[Message]:
        """There is nothing to evaluate."""
        return []

    def aggregate_evaluate(self, server_round: int, replies: Iterable[Message]) -> None:
        """There is nothing to evaluate."""

    def summary(self) -> None:
        study = self._study
        _log.info(
            "DistSI: %s model of %r at %d sites, by method %s",
            study.family,
            study.outcome,
            len(self._coordinator.sites),
            study.method,
        )

    def _begin(self) -> None:
        self._coordinator = Coordinator(
            self._study, site_names(self._study), only_check=self._only_check
        )
        self._nodes = {}


class Relayed(DistSI):
    """For the `distsi` command, which may want a check in place of results."""

    def __init__(self, study: Study, *, progress: Callable[[str], None], only_check: bool) -> None:
        self._only_check = only_check
        super().__init__(study, progress=progress)

    @property
    def outcome(self) -> Outcome:
        return self._coordinator.outcome
