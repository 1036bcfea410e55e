"""The curve of each spline in the model, from the pooled fit. Its band ignores the selection."""

import numpy as np

from distsi_flower.protocol.plan import Term
from distsi_flower.record import Curve
from distsi_flower.stats.arrays import Floats

from .inference import Inference
from .state import RunState

_POINTS = 61


def curves(state: RunState, inference: Inference) -> dict[str, Curve]:
    """By column. One with a fitted term that gets no number, or no bend left, has no curve."""
    fit, found = inference.fit, {}
    for column, (group, covariance) in inference.correction.covariances.items():
        spline, terms = state.design.splines.get(column), [fit.problem.terms[j] for j in group]
        is_own = [term.column == column and term.level is None for term in fit.problem.terms]
        has_gaps = (fit.model.fitted & ~inference.answered)[is_own].any()
        if not spline or has_gaps or not any(t.knots for t in terms):
            continue
        points = np.union1d(np.linspace(spline.low, spline.high, _POINTS), spline.median)
        basis = np.column_stack([_values(term, points) for term in terms])
        basis -= basis[points == spline.median]
        scale = state.study.scale_of(column)
        found[column] = Curve(
            reference=scale.undo(np.array(spline.median)).item(),
            x=scale.undo(points).tolist(),
            estimates=(basis @ fit.pooled.point[list(group)]).tolist(),
            std_errors=np.sqrt(np.maximum(np.vecdot(basis @ covariance, basis), 0)).tolist(),
        )
    return found


def _values(term: Term, points: Floats) -> Floats:
    return term.at(points) if term.level is None else np.zeros(len(points))
