"""R's imputers as functions of a frame."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from rbridge import _formulas
from rbridge._frames import to_r
from rbridge._session import call, numbers, session
from surveymiss import DataError, Imputations
from surveymiss._core.errors import listed, refuse_rows
from surveymiss._core.formulas import split_formula, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.options import as_generator, as_names, check_choice, check_count, refuse_unused
from surveymiss._core.types import Frame, Names, Seed

Package = Literal["mice", "smcfcs"]

_MODELS = {"linear": "lm", "logistic": "logistic", "poisson": "poisson"}
# These methods of mice leave out the error of the model, or the spread around it.
IMPROPER = {"mean", "norm.predict", "norm.nob"}
# R's own names for these would let its settings contradict ours, or need R's names of the columns.
_OUR_NAMES = {
    "m": "imputations=",
    "maxit": "cycles=",
    "numit": "cycles=",
    "seed": "the function's rng",
    "predictorMatrix": "columns=",
    "smformula": "analysis=",
    "smtype": "family=, or time= and event=",
}


@dataclass(frozen=True)
class RImputer:
    """A function of a frame and a seed. It holds no R object, so it can be sent to workers."""

    package: Package
    method: str | Mapping[str, str] | None
    imputations: int
    cycles: int | None
    columns: tuple[str, ...]
    analysis: str | None
    family: str | None
    lifetime: tuple[str, ...]
    options: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"R's {self.package}" + (f" ({self.method})" if isinstance(self.method, str) else "")

    def __call__(self, frame: Frame, rng: Seed = None) -> Imputations:
        table = Table(frame)
        table.require_rows()
        modelled = [name for side in split_formula(self.analysis or "") if side for name in variables_of(side)]
        names = list(dict.fromkeys([*(self.columns or table.names), *modelled, *self.lifetime]))
        table.require(*names, *(self.method if isinstance(self.method, Mapping) else ()))
        self._check_lifetimes(table)
        gappy = [name for name in names if table.is_missing(name).any()]
        if empty := [name for name in gappy if table.is_missing(name).all()]:
            raise DataError(f"R has nothing to impute {listed(empty)} from: every value is missing.")
        methods = [self._method_of(name) if name in gappy else "" for name in names]
        seed = int(as_generator(rng).integers(2**31 - 1))
        outcomes = self.lifetime or variables_of(split_formula(self.analysis or "")[0] or "1")
        drawn = self._draw(table, names, outcomes, methods, seed) if gappy else []
        completed: list[dict[str, pd.Series]] = [{} for _ in range(self.imputations)]
        for name, values in zip(gappy, drawn, strict=True):
            if np.isnan(values).any():
                raise DataError(
                    f"R's {self.package} left gaps in {name!r}, as it does in a column that is constant, or "
                    "collinear with another. Leave one of them out, with columns=."
                )
            for copy, own in zip(completed, values.T, strict=True):
                copy[name] = _filled(table, name, own, name in outcomes)
        return Imputations(
            table, completed, method=repr(self), proper=not IMPROPER.intersection(methods), predictors=names
        )

    def _method_of(self, name: str) -> str:
        return (self.method.get(name) if isinstance(self.method, Mapping) else self.method) or "default"

    def _check_lifetimes(self, table: Table) -> None:
        for name in self.lifetime:
            refuse_rows(table.is_missing(name), name, "is missing", "R's imputers need every time and event.")
        if self.lifetime:
            is_other = ~np.isin(table.numbers(self.lifetime[1]), (0, 1))
            refuse_rows(is_other, self.lifetime[1], "is not 0 or 1", "Code an event as 1, and censoring as 0.")

    def _draw(
        self, table: Table, names: list[str], outcomes: Sequence[str], methods: list[str], seed: int
    ) -> list[Any]:
        """For each column with gaps, its gaps × the imputations. A category comes as its code, from 1."""
        columns = {f"v{i}": _for_r(table, name, name in outcomes) for i, name in enumerate(names, 1)}
        arguments: dict[str, Any] = {
            "methods": methods,
            "count": self.imputations,
            "cycles": self.cycles,
            "outcomes": [names.index(name) + 1 for name in outcomes] or None,
            "options": dict(self.options) or None,
        }
        if self.package == "smcfcs":
            arguments["model"] = "coxph" if self.lifetime else _MODELS[self.family or "linear"]
            arguments["terms"] = _formulas.right_side(split_formula(self.analysis or "")[1], names).removeprefix("1 + ")
        with session(self.package, "survival"):
            drawn = call("imputers", "draw", package=self.package, data=to_r(columns), seed=seed, **arguments)
            return [numbers(values) for values in drawn]


def _is_label(table: Table, name: str) -> bool:
    return table.kind(name) in ("text", "category", "boolean")


def _for_r(table: Table, name: str, is_outcome: bool) -> Any:
    if is_outcome or not _is_label(table, name):
        return table.numbers(name)
    factor = table.factor(name)
    is_ordered = table.kind(name) == "category" and table.column(name).cat.ordered
    return pd.Categorical.from_codes(factor.codes, categories=range(1, len(factor.levels) + 1), ordered=is_ordered)


def _filled(table: Table, name: str, drawn: Any, is_outcome: bool) -> pd.Series:
    gaps = table.is_missing(name)
    if is_outcome or not _is_label(table, name):
        values = table.numbers(name).copy()
        values[gaps] = drawn
        return pd.Series(values)
    # A gap takes its value from a row that has the level, so the column keeps its type.
    codes, source = table.factor(name).codes, np.arange(len(table))
    first_rows = np.unique(codes, return_index=True)[1][1:]
    source[gaps] = first_rows[drawn.astype(int) - 1]
    return table.column(name).take(source).reset_index(drop=True)


def imputer(
    package: Package = "mice",
    *,
    method: str | Mapping[str, str] | None = None,
    imputations: int = 5,
    cycles: int | None = None,
    columns: Names | None = None,
    analysis: str | None = None,
    family: Literal["linear", "logistic", "poisson"] | None = None,
    time: str | None = None,
    event: str | None = None,
    **options: float | str | bool,
) -> RImputer:
    """R's mice or smcfcs as a function ``(frame, rng)``, which gives `Imputations`.

    It can be a method of `missing.compare_imputations`. One seed gives one result on any worker, and R's own stream
    of random numbers is left as it was.

    Parameters
    ----------
    package : {"mice", "smcfcs"}
        The R package, which must be installed.
    method : str or mapping, optional
        The package's name for a method, such as ``"pmm"``, for every column with gaps, or by column. The default
        follows the column's type: mice's own choice, and for smcfcs "norm", "logreg", "podds" or "mlogit". Text,
        categories and booleans are factors. Numbers are numeric, even if they are only 0 and 1.
    imputations : int
        R's ``m``.
    cycles : int, optional
        R's ``maxit`` or ``numit``; by default the package's, which is 5 in mice and 10 in smcfcs.
    columns : list of str, optional
        The columns that are imputed and that predict. By default all of them.
    analysis, family : str, optional
        smcfcs needs the model that will be fitted: ``"y ~ x * z"`` with its family, linear by default, or
        ``"~ x + z"`` for a Cox model.
    time, event : str, optional
        The columns of a Cox model's outcome. mice then predicts from the event and the Nelson–Aalen cumulative
        hazard, in place of the time.
    **options
        Further numbers or words for the R function, such as ``donors=10`` or ``rjlimit=5000``.

    See Also
    --------
    from_mids : Imputations that were made in R.

    References
    ----------
    van Buuren and Groothuis-Oudshoorn (2011), mice: Multivariate Imputation by Chained Equations in R.

    Bartlett, Seaman, White and Carpenter (2015), Multiple imputation of covariates by fully conditional
    specification: accommodating the substantive model.

    White and Royston (2009), Imputing missing covariate values for the Cox model.

    Examples
    --------
    >>> import rbridge
    >>> data = {"x": [2, 5, 6, 1, 8, 3, 4], "y": [3, 4, 6, 2, 9, 5, None]}
    >>> rbridge.imputer("mice", method="pmm", imputations=3)(data, rng=1)
    3 imputations of 7 rows: R's mice (pmm) (fit for Rubin's rules)
    """
    check_choice("package", package, Package)
    for name in method.values() if isinstance(method, Mapping) else () if method is None else [method]:
        # mice runs a method that starts with a tilde as code.
        if not (isinstance(name, str) and re.fullmatch(r"[\w.]+", name)):
            raise DataError(f"method= takes the name of one of {package}'s methods, such as 'norm', not {name!r}.")
    for name, value in options.items():
        if name in _OUR_NAMES:
            raise DataError(f"R's {name}= is set by {_OUR_NAMES[name]} here.")
        if not isinstance(value, float | int | str) or name in ("post", "blots", "formulas"):
            raise DataError(f"{name}= cannot be passed to R: an option is one number, word or boolean, and not code.")
    if (time is None) != (event is None):
        raise DataError("A Cox model needs both time= and event=.")
    lifetime = () if time is None or event is None else (time, event)
    if package == "mice":
        refuse_unused("in mice, which does not know the analysis", analysis=analysis, family=family)
    else:
        _check_analysis(analysis, family, bool(lifetime))
    count = check_count("imputations", imputations)
    cycles = None if cycles is None else check_count("cycles", cycles)
    # A lack of R should stop a study before it starts, and not count as a failure in each repetition.
    with session(package):
        method = dict(method) if isinstance(method, Mapping) else method
        return RImputer(
            package, method, count, cycles, as_names(columns, "columns"), analysis, family, lifetime, options
        )


def _check_analysis(analysis: str | None, family: str | None, is_cox: bool) -> None:
    if analysis is None:
        raise DataError("smcfcs needs the model that will be fitted: analysis='y ~ x', or '~ x' with time= and event=.")
    outcome = split_formula(analysis)[0]
    if is_cox:
        refuse_unused("in a Cox model", family=family)
        if outcome is not None:
            raise DataError("With time= and event=, analysis= has no left side, as in '~ x + z'.")
    elif outcome is None or variables_of(outcome) != (outcome.strip("`"),):
        raise DataError("analysis= needs a column on its left, as in 'y ~ x', or else time= and event=.")
    check_choice("family", family, (None, *_MODELS))
