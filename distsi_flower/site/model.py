"""A site's rows under one plan: its parts, its Lasso and its summaries."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial, reduce
from itertools import compress
from operator import add

import numpy as np

from distsi_flower.data.table import StudyTable
from distsi_flower.errors import ConvergenceError
from distsi_flower.phrases import quoted
from distsi_flower.protocol.extras import ExtraReply, InfluenceRequest
from distsi_flower.protocol.messages import Outlook, Role, Selection, Statistics, Summaries, Tuned
from distsi_flower.protocol.plan import Plan, Term
from distsi_flower.protocol.summaries import PartSummaryMessage, TrendMessage
from distsi_flower.settings.model_keys import Penalty
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.cox import CoxSample
from distsi_flower.stats.expansion import PartSummary, adjusted, expand
from distsi_flower.stats.fit import fit_locally, fit_with_ridge
from distsi_flower.stats.lasso import LassoFit, fit_lasso
from distsi_flower.stats.penalty import cross_validate, lasso_penalties
from distsi_flower.stats.sample import Sample
from distsi_flower.stats.separation import dominant_terms
from distsi_flower.stats.trend import Trend

from . import reasons
from .cohort import Cohort
from .design import CentredProducts, CohortDesign, refuse_tiny_units
from .disclosure import (
    PointIsUnsafe,
    SiteWithdraws,
    check_groups,
    check_rarer_outcome,
    coarse_counts,
    could_be_inverse,
    decided_counts,
    guarded_part,
    residuals_rest_on_few,
    rests_on_few,
    terms_that_single_out,
)
from .split import drawn_rows, guarded_split, sampling_units, shuffled
from .survival import periods_of

# So that a reply does not grow with the number of columns.
_MAX_NAMED = 50

_FOLDS = 5

# The search is cubic in the terms. Among more, it would also name most of them by chance.
_MAX_REHEARSED = 200


class SiteModel:
    """A site's cohort under one plan: split into guarded parts, with its Lasso and summaries."""

    def __init__(self, site: str, cohort: Cohort, plan: Plan) -> None:
        self._site = site
        self._cohort = cohort
        self._plan = plan
        self._design = CohortDesign(cohort, plan.terms)
        self._forced = plan.forced
        policy = cohort.table.policy
        self._max_terms = policy.max_terms(cohort.patients.count(cohort.rows))
        self._has_moved_rows = False
        if plan.is_joint:
            self._guard({"whole": cohort.rows})
        elif plan.is_prespecified:
            self._guard({"held_out": cohort.rows})
        else:
            self._draw_parts()
        rows = self._rows
        self._withheld = tuple(
            role for role in rows if len(rows[role]) and role not in self._guarded
        )
        self._own_fits: dict[tuple[Role, tuple[int, ...]], tuple[Floats, bool]] = {}
        self._cached_parts: tuple[list[int], dict[Role, Sample]] | None = None
        if not cohort.has_enough_patients:
            raise SiteWithdraws(f"it has fewer than {policy.fewest_rows} rows that it may use")
        if not self._guarded:
            raise SiteWithdraws(reasons.few_events(cohort.table))

    def _draw_parts(self) -> None:
        cohort, plan = self._cohort, self._plan
        drawn = drawn_rows(cohort, plan, self._site)
        held_out = guarded_split(cohort, drawn, key=f"{plan.seed}:moves:{self._site}")
        self._guard({"selecting": cohort.rows[~held_out], "held_out": cohort.rows[held_out]})
        if plan.needs_split and len(self._guarded) < 2 and not held_out.all():
            self._guard({"selecting": cohort.rows[:0], "held_out": cohort.rows})
        if "selecting" in self._guarded or not plan.needs_split:
            self._has_moved_rows = bool(np.any(held_out != drawn))

    def _guard(self, parts: dict[Role, Indices]) -> None:
        self._rows = parts
        self._guarded = {
            role: part
            for role, rows in self._rows.items()
            if (part := guarded_part(self._design, rows, self._plan))
        }

    def row_sets(self) -> tuple[StudyTable, list[Indices]]:
        """The table, with the rows of the cohort and of each part."""
        return self._cohort.table, [self._cohort.rows, *(r for r in self._rows.values() if len(r))]

    def selection(self) -> Selection:
        if self._plan.is_joint:
            # A site that left during the first sums would stop a secure run, so it finds out now.
            self._check_first_sums()
        chosen = (self._lasso.coefficients != 0) & ~self._forced if self._lasso else []
        return Selection(
            terms=tuple(np.flatnonzero(chosen).tolist()),
            rows={role: part.rows for role, part in self._guarded.items()},
            withheld=self._withheld,
            masked=self._as_in_the_plan(self._cohort.masked),
            left_out_for=self._as_in_the_plan(self._cohort.left_out_for),
            has_left_rows_out=self._cohort.has_left_rows_out,
            max_terms=self._max_terms,
            has_moved_rows=self._has_moved_rows,
        )

    def outlook(self) -> Outlook:
        """Apply each guard that needs no fit: to the forced terms, and then to every candidate."""
        plan, every, parts = self._plan, np.arange(len(self._plan.terms)), self._guarded
        if self._forced.any():
            parts = self._parts_on(every[self._forced])
        costs: dict[Role, list[Term]] = {}
        if plan.is_joint:
            self._check_first_sums()
            check_rarer_outcome(self._cohort, int(self._forced.sum()))
        elif len(every) <= min(self._max_terms or _MAX_REHEARSED, _MAX_REHEARSED):
            costs = self._singling_out({role: self._guarded[role] for role in parts}, every)
        columns = {role: {term.column for term in terms} for role, terms in costs.items()}
        # A site that has one part cannot do without it.
        of_the_site = columns.pop("selecting" if len(parts) > 1 else next(iter(parts)), set())
        etas = {role: part.null_eta for role, part in parts.items()}
        if plan.needs_split and residuals_rest_on_few(self._cohort, self._rows, parts, etas):
            of_the_site.add(plan.task.outcome)
        return Outlook(
            rows=None if plan.is_secure else sum(part.rows for part in parts.values()),
            selects="selecting" in parts,
            rare=self._as_in_the_plan(self._cohort.masked | self._cohort.left_out_for),
            max_terms=None if plan.is_secure else self._max_terms,
            may_cost_the_site=self._as_in_the_plan(of_the_site),
            may_cost_held_out_rows=self._as_in_the_plan(columns.get("held_out", ())),
        )

    def _check_first_sums(self) -> None:
        """Withdraw if any guard would, on every term at zero."""
        parts = self._parts_on(np.arange(len(self._plan.terms)))
        whole = parts["whole"]
        if rests_on_few(
            self._cohort, self._rows["whole"], whole, whole.null_eta
        ) or residuals_rest_on_few(self._cohort, self._rows, parts, {"whole": whole.null_eta}):
            raise SiteWithdraws(reasons.far_outcomes(self._plan.task))
        if self._plan.is_secure:
            refuse_tiny_units(whole, self._plan)

    def summaries(self, request: Statistics) -> Summaries:
        columns, size = np.array(request.columns), len(request.model)
        messages, etas, information = {}, {}, np.zeros((size, size))
        for role, part in self._parts_on(columns).items():
            fitted = part.on(np.arange(size)) if request.others else part
            point, eta, exists = self._point(role, fitted, request)
            point, etas[role] = np.concatenate([point, np.zeros(len(request.others))]), eta
            lasso = None
            if role == "selecting" and self._lasso:
                lasso = self._selecting.in_own_units(self._lasso).on(columns)
            decided = request.point and decided_counts(self._cohort, self._rows[role], part, eta)
            expansion = expand(part, point, eta)
            if request.plan.is_joint and (request.extra is None or request.extra.is_last):
                check_rarer_outcome(self._cohort, size)
                expansion = adjusted(expansion, part, eta)
            information += expansion.information[:size, :size]
            messages[role] = PartSummaryMessage.of(
                PartSummary(expansion, lasso),
                mle_is_absent=not exists,
                decided=decided or None,
            )
        extra = self._extra(request, etas, information)
        trend = self._trend(request, etas) if request.asks_for_trend else None
        return Summaries(parts=messages, extra=extra, trend=trend)

    def _trend(self, request: Statistics, etas: dict[Role, Floats]) -> TrendMessage | None:
        """The sums for the test of proportional hazards, over the parts with enough events."""
        trends = []
        for role, part in self._parts_on(np.array(request.columns)).items():
            assert isinstance(part, CoxSample)
            if (periods := periods_of(self._cohort, self._rows[role])) is not None:
                trends.append(Trend.of(part.on(np.arange(len(request.model))), etas[role], periods))
        columns = list(request.terms_by_column.values())
        return TrendMessage.of(reduce(add, trends), columns) if trends else None

    def _extra(
        self, request: Statistics, etas: dict[Role, Floats], information: Floats
    ) -> ExtraReply | None:
        """What the method adds. It is given only the parts that are summarised."""
        if request.extra is None:
            return None
        cohort, parts = self._cohort, self._parts_on(np.array(request.columns))
        rows = {role: self._rows[role] for role in parts}
        if isinstance(request.extra, InfluenceRequest):
            check_groups(request.extra, [self._plan.terms[j] for j in request.model])
        inverse = getattr(request.extra, "inverse", ())
        if inverse and not could_be_inverse(inverse, information):
            if request.extra.is_optional:
                return None
            raise SiteWithdraws(
                "the variance that the centre sent does not fit its own rows, as when the fit "
                "has not settled. Leave out columns that nearly copy others, or that all but "
                "decide the outcome"
            )
        if request.extra.squares_residuals and residuals_rest_on_few(cohort, rows, parts, etas):
            if request.extra.is_optional:
                return None
            raise SiteWithdraws(reasons.far_outcomes(self._plan.task))
        # Imported here, so that only a study that asks for an extra loads any method's code.
        from distsi_flower.methods import AT_SITES
        from distsi_flower.methods.base import SiteParts

        clusters = cohort.table.clusters
        site = SiteParts(
            self._site,
            parts,
            etas,
            None if clusters is None else {role: clusters[rows[role]] for role in rows},
            (self._selecting.part, self._lasso, self._penalties) if self._lasso else None,
            self._guarded.get("whole"),
            partial(coarse_counts, cohort, np.concatenate(list(rows.values()))),
        )
        return AT_SITES[request.extra.method].at_site(site, request)

    def _as_in_the_plan(self, columns: Collection[str]) -> tuple[str, ...]:
        spellings = {fold(term.column): term.column for term in self._plan.terms} if columns else {}
        return tuple(sorted(spellings.get(fold(name), name) for name in columns)[:_MAX_NAMED])

    def _point(self, role: Role, part: Sample, request: Statistics) -> tuple[Floats, Floats, bool]:
        """Choose the coefficients at which the part's score and information are evaluated.

        They are the centre's point if it sent one, and otherwise the part's own MLE. Their linear
        predictor follows. The flag is False when a ridge estimate replaces an MLE that does not
        exist or would disclose a patient. If no point is safe, the site withdraws.
        """
        asked, key = request.point, (role, request.model)
        if asked is None and key not in self._own_fits:
            self._own_fits[key] = fit_locally(part, self._indicators(request))
        point, exists = self._own_fits[key] if asked is None else (np.array(asked), True)
        is_too_few = partial(rests_on_few, self._cohort, self._rows[role], part)
        if not is_too_few(eta := part.predict(point)):
            return point, eta, exists
        if asked is None and not is_too_few(eta := part.predict(point := fit_with_ridge(part))):
            return point, eta, False
        model = compress(request.model, dominant_terms(part, point))
        raise (SiteWithdraws if asked is None else PointIsUnsafe)(
            "the fit would rest on too few of its patients for its policy. The outcome is all but "
            f"decided by {quoted(self._plan.terms[j].name for j in model)}, or one of those has an "
            "extreme value. Correct such a value, or list the column under `exclude`"
        )

    def _indicators(self, request: Statistics) -> Mask | None:
        """The model's terms of 0 and 1. None unless the method is `robust`.

        The other methods keep the first points of release 0.1.0, and so its numbers.
        """
        if not self._plan.needs_split:
            return None
        zero_one = set(map(fold, self._cohort.table.zero_one))

        def is_indicator(term: Term) -> bool:
            if term.factors:
                return all(map(is_indicator, term.factors))
            return term.level is not None or fold(term.column) in zero_one

        return np.array([is_indicator(self._plan.terms[j]) for j in request.model])

    def _parts_on(self, model: Indices) -> dict[Role, Sample]:
        """The parts that the policy lets speak about this model."""
        if self._cached_parts and self._cached_parts[0] == model.tolist():
            return self._cached_parts[1]
        if self._max_terms is not None and len(model) > self._max_terms:
            raise SiteWithdraws(f"its policy allows {self._max_terms} terms, and not {len(model)}")
        parts = {role: part.on(model) for role, part in self._guarded.items()}
        unsafe = self._singling_out(parts, model)
        if "selecting" in unsafe or len(unsafe) == len(parts):
            raise SiteWithdraws(reasons.singled_out(next(iter(unsafe.values()))))
        self._cached_parts = model.tolist(), {r: p for r, p in parts.items() if r not in unsafe}
        return self._cached_parts[1]

    def _singling_out(self, parts: Mapping[Role, Sample], model: Indices) -> dict[Role, list[Term]]:
        """For each of these parts on the `model`, any terms that single out a patient there."""
        terms = [self._plan.terms[j] for j in model]
        return {
            role: found
            for role, part in parts.items()
            if (found := terms_that_single_out(self._cohort, self._rows[role], part, terms))
        }

    @cached_property
    def _selecting(self) -> CentredProducts:
        rows, part = self._rows["selecting"], self._guarded["selecting"]
        return CentredProducts(self._design, rows, part)

    @cached_property
    def _penalties(self) -> Floats:
        return _penalties(self._plan, self._plan.penalty, self._selecting.part)

    @cached_property
    def _lasso(self) -> LassoFit | None:
        if "selecting" not in self._guarded:
            return None
        with _naming_forced_columns(self._plan):
            return fit_lasso(self._selecting.part, self._penalties)


@contextmanager
def _naming_forced_columns(plan: Plan) -> Iterator[None]:
    """No penalty holds a forced term back, so it is the likeliest cause of a Lasso's failure."""
    try:
        yield
    except ConvergenceError:
        if not (forced := dict.fromkeys(term.column for term in plan.terms if term.forced)):
            raise
        raise ConvergenceError(
            f"The Lasso did not converge, as when the columns under `always_include`, "
            f"{quoted(forced)}, all but decide the outcome in a site's rows. List fewer there, or "
            "use `selection: joint`, under which no site fits a model alone."
        ) from None


def _penalties(plan: Plan, penalty: Penalty, part: Sample) -> Floats:
    return lasso_penalties(
        part,
        penalty.multiplier,
        penalty.per_row,
        standardize=plan.standardize,
        forced=plan.forced,
        after_forced=plan.penalty_after_forced,
    )


def tune(site: str, cohort: Cohort, plan: Plan) -> Tuned:
    design = CohortDesign(cohort, plan.terms)
    part = guarded_part(design, cohort.rows, plan)
    if part is None:
        raise SiteWithdraws(f"{plan.task.outcome!r} varies in too few of its patients")
    part = CentredProducts(design, cohort.rows, part).part
    units = sampling_units(cohort)
    folds = shuffled(f"{plan.seed}:folds:{site}", units.max() + 1)[units] % _FOLDS
    with _naming_forced_columns(plan):
        best = cross_validate(part, folds, partial(_penalties, plan, Penalty(multiplier=1.0)))
    return Tuned(multiplier=best)
