"""The Site: the only thing that touches rows, and the only way that anything leaves them."""

import logging
import traceback
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from distsi_flower.data.sources import Source
from distsi_flower.data.table import StudyTable
from distsi_flower.errors import DistSIError, FederationError
from distsi_flower.study import Study

from .messages import REQUESTS, Describe, Description, Plan, Refusal, Reply, Request, Select, decode
from .site_model import SiteModel

_log = logging.getLogger(__name__)
# Without a handler Python would print these records, and Flower forwards what a node prints.
_log.addHandler(logging.NullHandler())


class Site:
    """Answers requests from one table. All that it remembers is a cache."""

    def __init__(self, name: str, source: Source) -> None:
        self.name = name
        self._source = source
        self._cached_table: tuple[Study, StudyTable] | None = None
        self._cached_model: SiteModel | None = None

    def answer(self, request: bytes) -> bytes:
        """Never raises: a fault becomes a refusal, which holds no cell's value."""
        try:
            return self._reply_to(decode(REQUESTS, request, sender="The centre")).encode()
        except Exception as error:
            _log.exception("Site %s refused a request", self.name)
            return refusal(error).encode()

    def _reply_to(self, request: Request) -> Reply:
        if isinstance(request, Describe):
            return Description(table=self._table(request.study).describe())
        model = self._model(request.plan)
        if isinstance(request, Select):
            return model.selection()
        point = None if request.point is None else np.array(request.point)
        return model.summaries(np.array(request.model), point)

    @cached_property
    def _frame(self) -> pd.DataFrame:
        return self._source()

    def _table(self, study: Study) -> StudyTable:
        if self._cached_table is None or self._cached_table[0] != study:
            self._cached_table = study, StudyTable(self._frame, study)
        return self._cached_table[1]

    def _model(self, plan: Plan) -> SiteModel:
        if self._cached_model is None or self._cached_model.plan != plan:
            self._cached_model = SiteModel(self.name, self._table(plan.study), plan)
        return self._cached_model


def refusal(error: Exception) -> Refusal:
    """Our own messages are written to be shared. A library's may quote a cell."""
    if not isinstance(error, DistSIError):
        place = traceback.extract_tb(error.__traceback__)[-1]
        error = FederationError(
            f"It met an unexpected {type(error).__name__} in {Path(place.filename).name}, line "
            f"{place.lineno}. Please report this as a bug in distsi-flower."
        )
    return Refusal.model_validate({"error": type(error).__name__, "reason": str(error)})
