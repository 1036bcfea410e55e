"""A site's model is its rows under one plan: their guarded parts, and the Lasso on them."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from itertools import compress

import numpy as np

from distsi_flower.errors import ConvergenceError
from distsi_flower.phrases import quoted
from distsi_flower.protocol.messages import Outlook, Selection, Tuned, too_many_terms
from distsi_flower.protocol.plan import Plan, Role, Term
from distsi_flower.protocol.sums import Query
from distsi_flower.settings.model_keys import Penalty
from distsi_flower.spelling import fold
from distsi_flower.stats.arrays import Floats, Indices, Mask
from distsi_flower.stats.fit import fit_locally, fit_with_ridge
from distsi_flower.stats.lasso import fit_lasso
from distsi_flower.stats.penalty import cross_validate, lasso_penalties
from distsi_flower.stats.sample import Sample
from distsi_flower.stats.separation import dominant_terms

from . import disclosure, reasons
from .cohort import Cohort
from .describe import MAX_NAMED
from .design import CentredProducts, CohortDesign
from .disclosure import PointIsUnsafe, SiteWithdraws
from .split import drawn_rows, guarded_split, sampling_units, shuffled
from .sums.base import FittedPart, FittedRows, SiteLasso
from .sums.guards import check_rarer_outcome, residuals_rest_on_few

_FOLDS = 5

# The search is cubic in the terms. Among more, it would also name most of them by chance.
_MAX_REHEARSED = 200


class SiteModel:
    """A SiteModel splits a `cohort` into parts, guards those, and runs the Lasso.

    `samples` are the parts that have passed their guards, on all the plan's terms. A site that
    `stays_without_events` may have none, and then adds zeros to the others' sums.
    """

    def __init__(
        self, site: str, cohort: Cohort, plan: Plan, *, stays_without_events: bool = False
    ) -> None:
        self._site, self.cohort, self.plan = site, cohort, plan
        self._design = CohortDesign(cohort, plan.terms)
        policy = cohort.table.policy
        self._max_terms = policy.max_terms(cohort.patients.count(cohort.rows))
        self._has_moved_rows = False
        self._own_fits: dict[tuple[Role, tuple[int, ...]], tuple[Floats, bool]] = {}
        self._cached_parts: tuple[list[int], dict[Role, Sample]] | None = None
        if plan.sites_select:
            self._draw_parts()
        else:
            self._guard({plan.roles[-1]: cohort.rows})
        if not cohort.has_enough_patients:
            raise SiteWithdraws(f"it has fewer than {policy.fewest_rows} rows that it may use")
        if not (self.samples or stays_without_events):
            raise SiteWithdraws(reasons.few_events(cohort.table))

    def _draw_parts(self) -> None:
        cohort, plan = self.cohort, self.plan
        drawn = drawn_rows(cohort, plan, self._site)
        held_out = guarded_split(cohort, drawn, key=f"{plan.seed}:moves:{self._site}")
        self._guard({"selecting": cohort.rows[~held_out], "held_out": cohort.rows[held_out]})
        if plan.needs_split and len(self.samples) < 2 and not held_out.all():
            self._guard({"held_out": cohort.rows})
        if "selecting" in self.samples or not plan.needs_split:
            self._has_moved_rows = bool(np.any(held_out != drawn))

    def _guard(self, parts: dict[Role, Indices]) -> None:
        self.rows = {role: rows for role, rows in parts.items() if len(rows)}
        self.samples = {
            role: sample
            for role, rows in self.rows.items()
            if (sample := disclosure.guarded_part(self._design, rows, self.plan))
        }

    def selection(self) -> Selection:
        if self.plan.is_joint and self.samples:
            self._check_first_sums()
        chosen = (self._lasso.fit.coefficients != 0) & ~self.plan.forced if self._lasso else []
        return Selection(
            terms=tuple(np.flatnonzero(chosen).tolist()),
            rows={role: sample.rows for role, sample in self.samples.items()},
            withheld=tuple(role for role in self.rows if role not in self.samples),
            masked=self._as_in_the_plan(self.cohort.masked),
            left_out_for=self._as_in_the_plan(self.cohort.left_out_for),
            has_left_rows_out=self.cohort.has_left_rows_out,
            max_terms=self._max_terms,
            has_moved_rows=self._has_moved_rows,
        )

    def outlook(self) -> Outlook:
        """Apply each guard that needs no fit: to the forced terms, and then to every candidate."""
        plan, every, parts = self.plan, np.arange(len(self.plan.terms)), self.samples
        if plan.forced.any():
            parts = self._parts_on(every[plan.forced])
        costs: dict[Role, list[Term]] = {}
        if plan.is_joint:
            self._check_first_sums()
            check_rarer_outcome(self.cohort, int(plan.forced.sum()))
        elif len(every) <= min(self._max_terms or _MAX_REHEARSED, _MAX_REHEARSED):
            costs = self._singling_out({role: self.samples[role] for role in parts}, every)
        columns = {role: {term.column for term in terms} for role, terms in costs.items()}
        # A site that has one part cannot do without it.
        of_the_site = columns.pop("selecting" if len(parts) > 1 else next(iter(parts)), set())
        if plan.is_robust and residuals_rest_on_few(self._at_zero(parts)):
            of_the_site.add(plan.task.outcome)
        return Outlook(
            rows=sum(part.rows for part in parts.values()),
            selects="selecting" in parts,
            rare=self._as_in_the_plan(self.cohort.masked | self.cohort.left_out_for),
            max_terms=self._max_terms,
            may_cost_the_site=self._as_in_the_plan(of_the_site),
            may_cost_held_out_rows=self._as_in_the_plan(columns.get("held_out", ())),
        )

    def _check_first_sums(self) -> None:
        """Withdraw if any guard would, on every term at zero."""
        rows = self._at_zero(self._parts_on(np.arange(len(self.plan.terms))))
        whole = rows.parts["whole"]
        has_few_weights = disclosure.rests_on_few(self.cohort, whole.rows, whole.sample, whole.eta)
        if has_few_weights or residuals_rest_on_few(rows):
            raise SiteWithdraws(reasons.far_outcomes(self.plan.task))

    def _at_zero(self, samples: Mapping[Role, Sample]) -> FittedRows:
        parts = {
            role: FittedPart(self.rows[role], each, each, np.zeros(0), each.null_eta, False)
            for role, each in samples.items()
        }
        return FittedRows(self._site, self.cohort, Query(self.plan), parts)

    def fitted(self, query: Query) -> FittedRows:
        """Return the parts that the policy lets speak about this query, at its point."""
        if not (query.model and self.samples):
            return FittedRows(self._site, self.cohort, query, {})
        parts = {}
        for role, sample in self._parts_on(np.array(query.columns)).items():
            on_model = sample.on(np.arange(len(query.model)))
            point, eta, exists = self._point(role, on_model, query)
            point = np.concatenate([point, np.zeros(len(query.others))])
            parts[role] = FittedPart(
                self.rows[role], sample, self.samples[role], point, eta, not exists
            )
        return FittedRows(self._site, self.cohort, query, parts, self._lasso)

    def _as_in_the_plan(self, columns: Collection[str]) -> tuple[str, ...]:
        spellings = {fold(term.column): term.column for term in self.plan.terms} if columns else {}
        return tuple(sorted(spellings.get(fold(name), name) for name in columns)[:MAX_NAMED])

    def _point(self, role: Role, part: Sample, query: Query) -> tuple[Floats, Floats, bool]:
        """Choose the coefficients at which the part's sums are taken.

        They are the centre's point if it sent one, and otherwise the part's own MLE. Their linear
        predictor follows. The flag is False when a ridge estimate replaces an MLE that does not
        exist or would disclose a patient. If no point is safe, the site withdraws.
        """
        asked, key = query.point, (role, query.model)
        if asked is None and key not in self._own_fits:
            self._own_fits[key] = fit_locally(part, self._indicators(query))
        point, exists = self._own_fits[key] if asked is None else (np.array(asked), True)
        is_too_few = partial(disclosure.rests_on_few, self.cohort, self.rows[role], part)
        if not is_too_few(eta := part.predict(point)):
            return point, eta, exists
        if asked is None and not is_too_few(eta := part.predict(point := fit_with_ridge(part))):
            return point, eta, False
        model = compress(query.model, dominant_terms(part, point))
        raise (SiteWithdraws if asked is None else PointIsUnsafe)(
            "the fit would rest on too few of its patients for its policy. The outcome is all but "
            f"decided by {quoted(self.plan.terms[j].name for j in model)}, or one of those has an "
            "extreme value. Correct such a value, or list the column under `exclude`"
        )

    def _indicators(self, query: Query) -> Mask | None:
        """Mark the model's terms of 0 and 1, under `method: robust` alone.

        The other methods keep the first points of release 0.1.0, and so its numbers.
        """
        if not self.plan.is_robust:
            return None
        zero_one = set(map(fold, self.cohort.table.zero_one))

        def is_indicator(term: Term) -> bool:
            if term.factors:
                return all(map(is_indicator, term.factors))
            return term.level is not None or fold(term.column) in zero_one

        return np.array([is_indicator(self.plan.terms[j]) for j in query.model])

    def _parts_on(self, model: Indices) -> dict[Role, Sample]:
        """Return the parts that the policy lets speak about this model."""
        if self._cached_parts and self._cached_parts[0] == model.tolist():
            return self._cached_parts[1]
        if self._max_terms is not None and len(model) > self._max_terms:
            raise SiteWithdraws(too_many_terms(self._max_terms, len(model)))
        parts = {role: part.on(model) for role, part in self.samples.items()}
        unsafe = self._singling_out(parts, model)
        if "selecting" in unsafe or len(unsafe) == len(parts):
            raise SiteWithdraws(reasons.singled_out(next(iter(unsafe.values()))))
        self._cached_parts = model.tolist(), {r: p for r, p in parts.items() if r not in unsafe}
        return self._cached_parts[1]

    def _singling_out(self, parts: Mapping[Role, Sample], model: Indices) -> dict[Role, list[Term]]:
        """Return the terms of the `model` that single out a patient, for each part that has any."""
        terms = [self.plan.terms[j] for j in model]
        found = {
            role: disclosure.terms_that_single_out(self.cohort, self.rows[role], part, terms)
            for role, part in parts.items()
        }
        return {role: own for role, own in found.items() if own}

    @cached_property
    def _lasso(self) -> SiteLasso | None:
        if "selecting" not in self.samples:
            return None
        design = CentredProducts(self._design, self.rows["selecting"], self.samples["selecting"])
        with _naming_forced_columns(self.plan):
            penalties = _penalties(self.plan, self.plan.penalty, design.part)
            return SiteLasso(design, fit_lasso(design.part, penalties), penalties)


@contextmanager
def _naming_forced_columns(plan: Plan) -> Iterator[None]:
    """Blame a Lasso's failure on the forced columns, if any, since no penalty holds them back."""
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


def reason_to_sit_out(cohort: Cohort) -> str:
    """Say why the site would sit out of any joint model with an intercept, if it would."""
    plan = Plan(
        task=cohort.table.task,
        terms=(),
        has_intercept=True,
        standardize=True,
        penalty=Penalty(multiplier=1.0),
        holdout=0,
        holdout_sites=(),
        seed=0,
        is_joint=True,
    )
    try:
        SiteModel("", cohort, plan).selection()
    except SiteWithdraws as reason:
        return str(reason)
    return ""


def tune(site: str, cohort: Cohort, plan: Plan) -> Tuned:
    design = CohortDesign(cohort, plan.terms)
    part = disclosure.guarded_part(design, cohort.rows, plan)
    if part is None:
        raise SiteWithdraws(f"{plan.task.outcome!r} varies in too few of its patients")
    part = CentredProducts(design, cohort.rows, part).part
    units = sampling_units(cohort)
    folds = shuffled(f"{plan.seed}:folds:{site}", units.max() + 1)[units] % _FOLDS
    with _naming_forced_columns(plan):
        best = cross_validate(part, folds, partial(_penalties, plan, Penalty(multiplier=1.0)))
    return Tuned(multiplier=best)
