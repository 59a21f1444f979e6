"""The result of every estimator."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike, NDArray

from surveymiss._core.errors import DataError, listed, warn
from surveymiss._core.options import check_choice, check_level, refuse_unused
from surveymiss._core.plotting import plot_estimates
from surveymiss._core.report import Report, as_polars, frozen, keys_beside
from surveymiss._core.types import FloatArray, IntArray
from surveymiss._inference.contrasts import combinations, rows_named
from surveymiss._inference.hypotheses import Alternative, HypothesisTest
from surveymiss._inference.notes import as_column, as_notes, lasting, merged
from surveymiss._inference.propagation import Propagation
from surveymiss._inference.protocol import ByColumns
from surveymiss._inference.rows import WithinRule
from surveymiss._inference.rubin import Between
from surveymiss._inference.scales import IDENTITY, Scale
from surveymiss._inference.smooth import SmoothFunction
from surveymiss._inference.wald import as_nulls, kept_rows, t_tests, wald_test

if TYPE_CHECKING:
    import polars as pl
    from matplotlib.axes import Axes

_VALUE_COLUMNS = ("estimate", "se", "lower", "upper")
_MOST_ROWS_PICKLED = 5000


class Estimate(Report):
    """A table of estimates with their standard errors and confidence limits.

    Estimators make these; the constructor is not part of the public interface.

    Attributes
    ----------
    estimate, se, lower, upper : ndarray
        One float for each row. A row that could not be computed holds NaN.
    note : tuple of str
        For each row, why it holds NaN or should be doubted; otherwise empty.
    keys : dict
        The columns that say what each row is: groups, then the requested points.
    df : ndarray
        The degrees of freedom of each row's interval; infinite for a normal or percentile interval.
    n : ndarray
        The unweighted number of rows behind each estimate; NaN where the estimator does not say.
    cv : ndarray
        The coefficient of variation: the standard error over the size of the estimate.
    covariance : ndarray
        The covariance matrix of the rows, for the estimators that have one.
    level : float
        The confidence level.
    method : str
        What was estimated, and how.
    remarks : tuple of str
        What holds for the whole table, such as the number of rows left out.

    Examples
    --------
    >>> from surveymiss import survey
    >>> result = survey.Design({"y": [2, 4, 9], "w": [1, 1, 2]}, weights="w").mean("y")
    >>> result.estimate
    array([6.])
    >>> list(result.to_pandas())
    ['estimate', 'se', 'lower', 'upper', 'note']
    """

    __module__ = "surveymiss"

    def __init__(
        self,
        *,
        method: str,
        keys: Mapping[str, Any],
        estimate: ArrayLike,
        se: ArrayLike = np.nan,
        lower: ArrayLike = np.nan,
        upper: ArrayLike = np.nan,
        level: float = 0.95,
        df: ArrayLike = np.inf,
        note: Sequence[str] | None = None,
        covariance: FloatArray | Callable[[], FloatArray] | None = None,
        extra: Mapping[str, Any] | None = None,
        remarks: Sequence[str] = (),
        label: str = "estimate",
        n: ArrayLike = np.nan,
        design_df: float | Callable[[], float] = np.inf,
        kind: str = "estimate",
        variant: str = "",
        scale: Scale = IDENTITY,
        relates: frozenset[str] = frozenset(),
        within: WithinRule = "mean",
        between: Between | None = None,
        preimage: "tuple[Estimate, Callable[[Any], Any]] | None" = None,
    ) -> None:
        """`design_df` serves the contrasts and tests of rows whose own `df` is infinite.

        It and `covariance` may be functions, which are called when first needed, or on pickling.

        `kind` says what the rows are, such as "mean", "share" or "coefficient", and `variant` of what, such as a
        regression's family. Only like results are pooled, on their `scale`. `relates` has the columns whose association
        is estimated. A pooled result has the variation `between` imputations, and a transformed one its `preimage`.
        """
        self._kind, self._variant, self._scale, self._relates = kind, variant, scale, relates
        self._within, self._between, self._preimage, self._extra = within, between, preimage, tuple(extra or ())
        self.estimate: FloatArray = frozen(estimate, float)
        self.se, self.lower, self.upper, self.df = (
            frozen(np.broadcast_to(np.asarray(values, dtype=float), self.estimate.shape))
            for values in (se, lower, upper, df)
        )
        self.note = ("",) * len(self.estimate) if note is None else as_notes(note)
        self.level = level
        self.method = method
        self.remarks = tuple(remarks)
        self.n = frozen(np.broadcast_to(n, self.estimate.shape))
        self._covariance = covariance if covariance is None or callable(covariance) else frozen(covariance)
        self._design_df = design_df
        self._label = label
        values = {name: getattr(self, name) for name in _VALUE_COLUMNS} | dict(extra or {})
        values["note"] = as_column(self.note)
        columns = keys_beside(keys, values)
        self._key_names = tuple(columns)[: len(keys)]
        has_interval = not (np.isnan(self.lower).all() and np.isnan(self.upper).all())
        title = f"{method}; {100 * level:.10g}% intervals" if has_interval else method
        super().__init__(title, columns, remarks)

    def __getstate__(self) -> dict[str, Any]:
        # What is computed on demand holds the data, which a saved result should not carry.
        state = self.__dict__ | {"_design_df": self._whole_df}
        state.pop("_pooled_from", None)
        if callable(self._covariance):
            state["_covariance"] = self.covariance if len(self) <= _MOST_ROWS_PICKLED else None
        if self._preimage is not None:
            import joblib

            # The function is often a lambda.
            state["_preimage"] = self._preimage[0], joblib.wrap_non_picklable_objects(self._preimage[1], False)
        return state

    def _fields(self) -> dict[str, Any]:
        """The arguments that would make a plain Estimate like this one."""
        shown = ("method", "keys", *_VALUE_COLUMNS, "level", "df", "note", "remarks", "n")
        held = ["covariance", "label", "design_df", "kind", "variant", "scale"]
        held += ["relates", "within", "between", "preimage"]
        fields = {name: getattr(self, name) for name in shown} | {name: getattr(self, f"_{name}") for name in held}
        return fields | {"extra": {name: self._columns[name] for name in self._extra}}

    @staticmethod
    def _plain(fields: Mapping[str, Any]) -> "Estimate":
        return Estimate(**fields)

    def _fields_of(self, rows: IntArray) -> dict[str, Any]:
        """As `_fields`, for some of the rows."""
        fields = self._fields()
        return (
            fields
            | {name: fields[name][rows] for name in (*_VALUE_COLUMNS, "df", "n")}
            | {
                "keys": {name: values[rows] for name, values in self.keys.items()},
                "extra": {name: values[rows] for name, values in fields["extra"].items()},
                "note": [self.note[row] for row in rows],
                "covariance": None if self._covariance is None else partial(self._covariance_among, rows),
                "scale": self._scale.of_rows(rows),
                "between": None if self._between is None else self._between.of_rows(rows),
                "preimage": None,
            }
        )

    @property
    def keys(self) -> dict[str, NDArray[Any]]:
        return {name: self._columns[name] for name in self._key_names}

    @property
    def covariance(self) -> FloatArray:
        return self._computed_covariance

    @cached_property
    def _computed_covariance(self) -> FloatArray:
        return self._uncached_covariance()

    def _uncached_covariance(self) -> FloatArray:
        if self._covariance is None:
            raise DataError(
                f"No covariance between rows is available for this estimate ({self.method}). Some estimators give "
                "none, and others only for a short table: ask for just the rows that you need."
            )
        return frozen(self._covariance()) if callable(self._covariance) else self._covariance

    @property
    def cv(self) -> FloatArray:
        return frozen(self.se / np.where(self.estimate != 0, np.abs(self.estimate), np.nan))

    def to_pandas(self, *, details: bool = False) -> pd.DataFrame:
        """The table as a pandas DataFrame. With `details`, it has the columns ``n``, ``cv`` and ``df`` too.

        Examples
        --------
        >>> from surveymiss import survey
        >>> list(survey.Design({"y": [2, 4], "w": [1, 1]}, weights="w").mean("y").to_pandas(details=True))
        ['estimate', 'se', 'lower', 'upper', 'n', 'cv', 'df', 'note']
        """
        if not details:
            return super().to_pandas()
        values = {name: column for name, column in self._columns.items() if name not in (*self._key_names, "note")}
        values |= {"n": self.n, "cv": self.cv, "df": self.df, "note": self._columns["note"]}
        return pd.DataFrame(keys_beside(self.keys, values), copy=True)

    def to_polars(self, *, details: bool = False) -> "pl.DataFrame":
        """The table as a polars DataFrame. With `details`, it has the columns ``n``, ``cv`` and ``df`` too.

        Examples
        --------
        >>> from surveymiss import survey
        >>> survey.Design({"y": [2, 4], "w": [1, 1]}, weights="w").mean("y").to_polars()["estimate"].to_list()
        [3.0]
        """
        return as_polars(self.to_pandas(details=details))

    def contrast(
        self,
        weights: Any = None,
        *,
        reference: Any = None,
        over: str | None = None,
        level: float | None = None,
        df: float | None = None,
    ) -> "Estimate":
        """Differences and other weighted sums of the rows, as R's ``svycontrast``.

        Parameters
        ----------
        weights : mapping or array
            A weight for some of the labels, as in ``{"men": 1, "women": -1}``, or a list with one for each row.
            For several contrasts, a mapping from their names to those, or a matrix. Labels of one column are
            contrasted within each value of the other columns; a tuple names a whole row.
        reference : label, optional
            In place of `weights`: take this level from each of the others.
        over : str, optional
            The column that has the labels, if more than one does.
        level : float, optional
            The confidence level; by default this estimate's.
        df : float, optional
            By default the fewest degrees of freedom among the rows used. For rows with normal intervals from a
            survey, it is the design's. A contrast of pooled imputations has Barnard and Rubin's (1999) own.

        Returns
        -------
        Estimate
            With t intervals, and the notes of the rows that it uses.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.mean("api00", by="stype").contrast({"E": 1, "H": -1}).se.round(2)
        array([19.4])
        """
        made = combinations(self.keys, len(self), weights, reference, over)
        fields = self._derived("Contrasts", made.keys, made.matrix @ self.estimate, made.matrix, level, df)
        return Estimate(**fields, kind="contrast")

    def transform(
        self, function: Callable[[Any], Any], *, level: float | None = None, df: float | None = None
    ) -> "Estimate":
        """A smooth function of the estimates, with standard errors by the delta method.

        Parameters
        ----------
        function : callable
            It takes the array of estimates, and returns a number, an array or a mapping from names to numbers.
            A row can be taken by its position, ``e[0]``, or by its label, ``e.loc[2]``. A label that is text or a
            tuple needs no ``loc``, as in ``e["men"]``.
        level, df : float, optional
            As for `contrast`.

        Returns
        -------
        Estimate
            A monotone function of each row alone, such as ``np.exp`` for odds ratios, keeps the rows' labels and
            is applied to their limits too, unless `level` or `df` is given. Otherwise the limits are t limits.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> design.mean("api00", by="stype").transform(lambda e: e["E"] / e["H"]).se.round(4)
        array([0.0325])
        """
        smooth = self._smooth(function)
        values, jacobian = smooth(self.estimate), smooth.jacobian(self.estimate, self.se)
        for doubt in smooth.doubts:
            warn(doubt)
        is_rowwise = jacobian.shape[0] == len(self) and np.array_equal(*jacobian.nonzero())
        name = getattr(function, "__name__", "<")
        title = "A function" if name.startswith("<") else name
        if smooth.names is not None:
            keys: Mapping[str, Any] = {"function": smooth.names}
        elif is_rowwise:
            keys = self.keys
        else:
            keys = {"function": np.arange(len(values))} if len(values) > 1 else {}
        fields = self._derived(title, keys, values, jacobian, level, df)
        if is_rowwise and level is None and df is None:
            limits = smooth.image(self.lower, self.upper)
            fields["lower"], fields["upper"] = np.where(np.isnan(limits[0]), (fields["lower"], fields["upper"]), limits)
            fields |= {"remarks": list(self.remarks), "preimage": (Estimate(**self._fields()), function)}
            if "p_value" in self._extra:
                fields["extra"] = {"p_value": self._columns["p_value"]}
                fields["remarks"].append("The p-values are those of the estimates before they were transformed.")
        return Estimate(**fields, kind="function")

    def _smooth(self, function: Callable[[Any], Any]) -> SmoothFunction:
        return SmoothFunction(function, self.keys, len(self))

    def test(
        self,
        rows: Any = None,
        *,
        null: ArrayLike = 0.0,
        alternative: Alternative = "two_sided",
        joint: bool = False,
        adjusted: bool = False,
        df: float | None = None,
    ) -> HypothesisTest:
        """A t test of each row, or one Wald F test of several.

        Parameters
        ----------
        rows : label or list of labels, optional
            Test these rows jointly, as R's ``regTermTest``. A regression's term, such as ``"C(race)"``, stands for
            all its coefficients.
        null : float or list of float
            The value under the null hypothesis, or one for each row that is tested.
        alternative : {"two_sided", "less", "greater"}
            For t tests.
        joint : bool
            Test all the rows jointly. For pooled imputations a joint test is D1, with Reiter's (2007) degrees of
            freedom.
        adjusted : bool
            Use the adjusted Wald test, as Stata does. It keeps its size when degrees of freedom are few.
        df : float, optional
            As for `contrast`.

        Returns
        -------
        HypothesisTest
            With ``statistic``, ``df`` and ``p_value``.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> means = design.mean("api00", by="stype", df=197)
        >>> means.contrast(reference="E").test().p_value.round(4)
        array([0.0131, 0.0652])
        >>> round(means.contrast(reference="E").test(joint=True).p_value, 4)
        0.0292
        """
        check_choice("alternative", alternative, Alternative)
        if rows is not None or joint:
            refuse_unused("in a joint test", alternative=None if alternative == "two_sided" else alternative)
            chosen = np.arange(len(self)) if rows is None else rows_named(self.keys, len(self), rows)
            what = "all the rows" if rows is None else listed(rows if isinstance(rows, list) else [rows], 12)
            return self._joint_test(chosen, what, as_nulls(null, len(chosen)), adjusted, df)
        refuse_unused("in a test of each row", adjusted=adjusted or None)
        return t_tests(self, null, alternative, df)

    def _joint_test(
        self, rows: IntArray, what: str, nulls: FloatArray, adjusted: bool, df: float | None
    ) -> HypothesisTest:
        return wald_test(kept_rows(self, rows), what, nulls, adjusted, df)

    def _derived(
        self,
        title: str,
        keys: Mapping[str, Any],
        values: FloatArray,
        jacobian: Any,
        level: float | None,
        df: float | None,
    ) -> dict[str, Any]:
        """The arguments of an Estimate of some functions of the rows, with t limits. `jacobian` is sparse."""
        level = self.level if level is None else level
        check_level(level)
        slopes = Propagation(jacobian)
        variance = slopes.variances(self.se**2, self._covariance_columns)
        unknown = np.isnan(variance) | np.isnan(values)
        se = np.sqrt(np.where(unknown, np.nan, np.maximum(variance, 0)))
        dfs, between = slopes.least(self._complete_df(df)), None
        if self._between is not None:
            between = Between(slopes.of_deviations(self._between.deviations), dfs)
            dfs = between.df(se**2) if df is None else dfs
        margin = np.where(slopes.any(~self._has_interval), np.nan, critical_values(level, dfs) * se)
        lacks = "This is undefined, or uses a row that has no estimate or no standard error."
        notes = [merged(self.note[row] for row in rows) for rows in slopes.rows_used()]
        source = Estimate(**self._fields()) if type(self) is not Estimate else self
        return {
            "method": f"{title} of: {self.method}",
            "keys": keys,
            "estimate": values,
            "se": se,
            "lower": values - margin,
            "upper": values + margin,
            "level": level,
            "df": dfs,
            "note": [note or lacks * bool(gap) for note, gap in zip(notes, unknown, strict=True)],
            "covariance": None if self._covariance is None else partial(_propagated, source, slopes, unknown),
            "remarks": self._lasting_remarks,
            "label": f"{title.lower()} of {self._label}",
            "n": slopes.sum(self.n) if slopes.is_rowwise else np.nan,
            "design_df": self._design_df if df is None else np.inf,
            "variant": f"{self._kind} {self._variant}",
            "relates": self._relates,
            "within": self._within,
            "between": between,
        }

    def _covariance_columns(self, chosen: IntArray) -> FloatArray:
        is_few = 10 * len(chosen) < len(self) and "_computed_covariance" not in vars(self)
        if is_few and isinstance(self._covariance, ByColumns):
            return self._covariance.columns(chosen)
        return self.covariance.take(chosen, axis=1)

    def _covariance_among(self, rows: IntArray) -> FloatArray:
        return self.se[rows, None] ** 2 if len(rows) == 1 else self.covariance[np.ix_(rows, rows)]

    @property
    def _has_interval(self) -> NDArray[np.bool_]:
        """A row that was denied an interval has a standard error that nothing should be built on."""
        return np.asarray(~(np.isnan(self.lower) & np.isnan(self.upper)))

    @property
    def _lasting_remarks(self) -> list[str]:
        return lasting(self.remarks)

    @cached_property
    def _whole_df(self) -> float:
        return float(self._design_df() if callable(self._design_df) else self._design_df)

    def _complete_df(self, df: float | None) -> FloatArray:
        """As `_test_df`, had no value been imputed."""
        return self._test_df(df, None if self._between is None else self._between.complete_df)

    def _test_df(self, df: float | None, own: FloatArray | None = None) -> FloatArray:
        if df is None:
            own = self.df if own is None else own
            return np.where(np.isinf(own), self._whole_df, own) if np.isinf(own).any() else own
        if isinstance(df, str) or not df > 0:
            raise DataError(f"df={df!r} must be a positive number, or math.inf for the normal distribution.")
        return np.full(len(self), float(df))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimates with their intervals: as curves over numeric points, and otherwise as dots.

        Examples
        --------
        >>> from surveymiss import survey
        >>> design = survey.Design({"y": [2, 4, 9], "w": [1, 1, 2]}, weights="w")
        >>> design.cdf("y", at=[3, 5]).plot().get_xlabel()
        'at'
        """
        return plot_estimates(ax, self.keys, self.estimate, self.lower, self.upper, self._label, self._title)


def _propagated(source: Estimate, slopes: Propagation, unknown: NDArray[np.bool_]) -> FloatArray:
    covariance = slopes.covariance(source.covariance)
    covariance[unknown] = covariance[:, unknown] = np.nan
    return covariance


def critical_values(level: float, df: FloatArray) -> FloatArray:
    """Two-sided t quantiles; normal for infinite `df`, and NaN where there are no degrees of freedom."""
    distinct, position = np.unique(df, return_inverse=True)
    finite = np.where(np.isfinite(distinct) & (distinct > 0), distinct, np.nan)
    # t²/(df + t²) is a beta variable. Older SciPy's own t quantile has ten digits, too few to match R's limits.
    share, rest = scipy.special.betaincinv(0.5, finite / 2, level), scipy.special.betaincinv(finite / 2, 0.5, 1 - level)
    quantiles = np.sqrt(finite * share / rest)
    return np.asarray(np.where(np.isinf(distinct), scipy.special.ndtri(0.5 + level / 2), quantiles)[position])
