"""`SelectiveLasso` is a scikit-learn selector that calls `analyze` on one pooled table."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectorMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from distsi_flower.errors import InputError
from distsi_flower.results.study import Results, record_of
from distsi_flower.settings.fields import given_keys
from distsi_flower.spelling import fold, label_of
from distsi_flower.stats.arrays import Floats, Indices, Mask

from .analysis import analyze

_ONLY_SITE = "all"


class SelectiveLasso(SelectorMixin, BaseEstimator):  # type: ignore[misc]
    """SelectiveLasso is a scikit-learn selector with a Lasso at each site, and valid inference.

    It divides one pooled table by site, and calls `analyze`. Its parameters are keys of `Study`,
    with the same defaults, and None leaves a key at its default. They name columns as a DataFrame
    does. The columns of an array, or of a DataFrame whose labels are not strings, are called "x0",
    "x1" and so on, by position.

    Parameters
    ----------
    family : str
        The kind of model, such as "gaussian", "binomial" or "poisson".
    event : label or list of labels, optional
        Binomial: the labels of `y` that count as 1. Not needed for 0 and 1.
    predictors, exclude, always_include : list of str, optional
        The candidate columns, those to leave out, and those that are kept whatever the Lasso does.
    categorical, exact_levels, reference, missing_values : optional
        How columns are read, as in `Study`.
    offset, exposure : str, optional
        A column of `X` that is added to the linear predictor, or whose log is. It is no predictor,
        and `transform` drops it.
    penalty : dict, optional
        The size of the Lasso's penalty, as in `{"multiplier": 0.5}`. Lower selects more. The
        intervals are not valid if it is tuned on the same rows, as by a grid search.
    intercept, standardize, dispersion, holdout, holdout_sites, aggregation, seed : optional
        How the model is selected and fitted, as in `Study`.
    method : str, optional
        The method that allows for the selection: any that `Study` takes. We recommend "robust".
        The default is "mle", or "robust" if `fit` is given `clusters`.
    level : float, default 0.95
        The intervals' confidence level.
    policy, site_logs, summary_rows : optional
        As in `analyze`.

    Attributes
    ----------
    results_ : Results
        The estimates, intervals and p-values, by term.
    coef_ : ndarray of shape (n_features_in_,)
        Each column's slope in the selected model, corrected for the selection: not the Lasso's
        shrunken one. It is 0 for a column that was not selected. It is NaN for a selected category,
        whose levels are in `results_.params`, and for a selected column that has no estimate.
    support_ : ndarray of shape (n_features_in_,)
        Whether each column was selected. A category is selected if any of its levels is.
    n_features_in_ : int
        The number of columns of `X`.
    feature_names_in_ : ndarray of shape (n_features_in_,)
        The names of the columns, if all are strings.

    Examples
    --------
    >>> import numpy as np
    >>> import pandas as pd
    >>> from distsi_flower import SelectiveLasso
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame(rng.normal(size=(400, 3)), columns=["age", "bmi", "dose"])
    >>> y = 2 * X["dose"].to_numpy() + rng.normal(size=400)
    >>> selector = SelectiveLasso("gaussian").fit(X, y, sites=["leeds"] * 200 + ["york"] * 200)
    >>> selector.get_feature_names_out().tolist()
    ['dose']
    >>> selector.results_.conf_int().loc["dose"].round(1).tolist()
    [1.9, 2.1]
    """

    # Whoever passes these to a pipeline means them to be used, as with a splitter's `groups`.
    __metadata_request__fit: ClassVar = {"sites": True, "clusters": True}

    def __init__(
        self,
        family: str,
        *,
        event: object = None,
        predictors: Sequence[str] | None = None,
        exclude: Sequence[str] | None = None,
        always_include: Sequence[str] | None = None,
        categorical: Sequence[str] | None = None,
        exact_levels: Sequence[str] | None = None,
        reference: Mapping[str, object] | None = None,
        missing_values: object = None,
        offset: str | None = None,
        exposure: str | None = None,
        penalty: Mapping[str, object] | None = None,
        intercept: str = "site",
        standardize: bool = True,
        dispersion: str | float = "estimate",
        holdout: float | None = None,
        holdout_sites: Sequence[object] | None = None,
        aggregation: object = "union",
        seed: int = 0,
        method: str | None = None,
        level: float = 0.95,
        policy: Mapping[str, object] | None = None,
        site_logs: str | os.PathLike[str] | None = None,
        summary_rows: Literal["none"] | None = None,
    ) -> None:
        self.family = family
        self.event = event
        self.predictors = predictors
        self.exclude = exclude
        self.always_include = always_include
        self.categorical = categorical
        self.exact_levels = exact_levels
        self.reference = reference
        self.missing_values = missing_values
        self.offset = offset
        self.exposure = exposure
        self.penalty = penalty
        self.intercept = intercept
        self.standardize = standardize
        self.dispersion = dispersion
        self.holdout = holdout
        self.holdout_sites = holdout_sites
        self.aggregation = aggregation
        self.seed = seed
        self.method = method
        self.level = level
        self.policy = policy
        self.site_logs = site_logs
        self.summary_rows = summary_rows

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sites: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Select columns, and estimate the selected model.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            The candidate columns, which may hold text, categories and missing values.
        y : array-like of shape (n_samples,)
            The outcome.
        sites : array-like of shape (n_samples,), optional
            Each row's site. Without it, the table is one site.
        clusters : array-like of shape (n_samples,), optional
            Each row's patient, where patients have several rows. Labels are compared within a
            site. It needs the robust method.

        Returns
        -------
        SelectiveLasso
            This selector, fitted.

        Raises
        ------
        InputError
            If the parameters or the data must change, or the indexes of the arguments differ.

        Warns
        -----
        UserWarning
            For each of `results_.warnings`, and if rows were left out.
        """
        table = _as_table(X)
        names = table.columns.tolist()
        _require_one_index(X=X, y=y, sites=sites, clusters=clusters)
        outcome = _as_column(y, "y", len(table))
        outcome_name = _outcome_name(outcome, names)
        pooled = pd.concat([table, outcome.rename(outcome_name)], axis=1)
        keys: dict[str, Any] = given_keys(**self.get_params(deep=False))
        if clusters is not None:
            keys["cluster"] = _unused_name("clusters", [*names, outcome_name])
            pooled[keys["cluster"]] = _labelled(clusters, "clusters", len(table))[0]
        results = analyze(_by_site(pooled, sites), outcome=outcome_name, **keys)
        support, coefficients = _by_column(results, names)

        # Set only now, so that a failed fit cannot leave new names beside old numbers.
        validate_data(self, X, skip_check_array=True)
        self.results_, self.support_, self.coef_ = results, support, coefficients
        self._labels = X.columns if isinstance(X, pd.DataFrame) else None
        for text in _warnings_of(results, len(table)):
            warnings.warn(text, UserWarning, stacklevel=2)
        return self

    def transform(self, X: ArrayLike) -> Any:
        """Keep the selected columns, as they stand: a category stays one column.

        Parameters
        ----------
        X : DataFrame or array-like of shape (n_samples, n_features)
            A table with the columns that `fit` was given, in the same order.

        Returns
        -------
        DataFrame or ndarray
            The selected columns. A DataFrame gives a DataFrame, so that each keeps its type.
        """
        check_is_fitted(self)
        if not isinstance(X, pd.DataFrame):
            return super().transform(X)
        validate_data(self, X, skip_check_array=True, reset=False)
        # scikit-learn compares only labels that are strings.
        if self._labels is not None and X.columns.tolist() != self._labels.tolist():
            raise InputError("`X` has other columns than in `fit`. Give the same, in that order.")
        return X.iloc[:, np.flatnonzero(self.support_)]

    def _get_support_mask(self) -> Mask:
        check_is_fitted(self)
        return self.support_.copy()

    def __sklearn_tags__(self) -> Any:
        """Declare that `y` is needed, and that `X` may hold text and missing values."""
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _as_table(X: Any) -> pd.DataFrame:
    """Return `X` with its rows numbered, and its columns named as scikit-learn names them."""
    if isinstance(X, pd.DataFrame):
        table = X.reset_index(drop=True)
    else:
        try:
            table = pd.DataFrame(check_array(X, dtype=None, ensure_all_finite=False))
        except (TypeError, ValueError) as error:
            raise InputError(f"`X` should be a DataFrame or a dense 2-D array. {error}") from None
    labels = list(getattr(X, "columns", ()))
    are_strings = [type(label) is str for label in labels]
    if not any(are_strings):
        labels = [f"x{j}" for j in range(table.shape[1])]
    elif not all(are_strings):
        raise InputError(
            "Only some of the column names of `X` are strings. Make them all so, with "
            "`X.columns = X.columns.astype(str)`."
        )
    first: dict[str, int] = {}
    for j, label in enumerate(labels):
        if (i := first.setdefault(fold(label), j)) != j:
            raise InputError(
                f"`X` has the columns {labels[i]!r} and {label!r}, which are one name but for "
                "case or spaces. Rename one."
            )
    return table.infer_objects().set_axis(list(map(label_of, labels)), axis=1)


def _require_one_index(**given: object) -> None:
    """Refuse arguments whose indexes differ, since their rows are matched by position."""
    indexes = [
        (name, each.index)
        for name, each in given.items()
        if isinstance(each, pd.DataFrame | pd.Series)
    ]
    for name, index in indexes[1:]:
        first, expected = indexes[0]
        if not index.equals(expected):
            raise InputError(
                f"`{first}` and `{name}` have different indexes, so their rows may not match. "
                f"Align them, as with `{name}.loc[{first}.index]`, or pass `{name}.to_numpy()` "
                "if they are in the same order."
            )


def _as_column(values: Any, name: str, rows: int) -> pd.Series:
    if values is None:
        raise InputError(f"`fit` requires {name} to be passed, but the target {name} is None.")
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if not isinstance(values, pd.Series):
        # As objects, so that NaN among labels stays missing and does not become the text "nan".
        cells = np.asarray(values, dtype=object)
        values = cells[:, 0] if cells.shape == (rows, 1) else cells
    if values.shape != (rows,):
        raise InputError(
            f"`{name}` has the shape {values.shape}, but `X` has {rows} rows. Give one value for "
            "each row."
        )
    return pd.Series(values).reset_index(drop=True).infer_objects()


def _outcome_name(outcome: pd.Series, columns: list[str]) -> str:
    """Return the outcome's own name, or else one that no column has."""
    if isinstance(outcome.name, str) and fold(outcome.name):
        if fold(outcome.name) in map(fold, columns):
            raise InputError(
                f"`y` is called {outcome.name!r}, and so is a column of `X`, so the outcome would "
                "predict itself. Drop that column or, if it is something else, rename `y`."
            )
        return outcome.name
    return _unused_name("y", columns)


def _unused_name(name: str, columns: list[str]) -> str:
    while name in map(fold, columns):
        name += "_"
    return name


def _by_site(pooled: pd.DataFrame, sites: ArrayLike | None) -> dict[str, pd.DataFrame]:
    if sites is None:
        return {_ONLY_SITE: pooled}
    codes, labels = _labelled(sites, "sites", len(pooled))
    return {label: pooled[codes == code] for code, label in enumerate(labels)}


def _labelled(values: ArrayLike, name: str, rows: int) -> tuple[Indices, list[Any]]:
    """Return each row's code, and the labels by code. Every row must have one."""
    codes, labels = pd.factorize(_as_column(values, name, rows))
    blank = [code for code, label in enumerate(labels) if not label_of(label)]
    if missing := np.isin(codes, [-1, *blank]).sum():
        raise InputError(
            f"`{name}` has no label for {missing} of {rows} rows. Fill them in, or drop those rows."
        )
    return codes, labels.tolist()


def _by_column(results: Results, columns: list[str]) -> tuple[Mask, Floats]:
    """Return whether each column was selected, and its slope."""
    record, positions = record_of(results), {fold(name): j for j, name in enumerate(columns)}
    categories = set(map(fold, record.references))
    support, slopes = np.zeros(len(columns), dtype=bool), np.zeros(len(columns))
    for row in record.coefficients:
        column = fold(row.column or row.term)
        has_slope = column not in categories and row.estimate is not None
        support[positions[column]] = True
        slopes[positions[column]] = row.estimate if has_slope else np.nan
    return support, slopes


def _warnings_of(results: Results, rows: int) -> Iterable[str]:
    """Yield what `summary` would show a reader, since a pipeline prints nothing."""
    yield from results.warnings
    if results.nobs < rows:
        yield (
            f"Only {results.nobs} of {rows} rows were used. Incomplete rows are dropped; "
            "`results_.sites` has the counts."
        )
