"""The left side of a formula, and what each family makes of it."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.columns import kind_of, to_factor
from surveymiss._core.errors import DataError, listed, refuse_rows, suggestion
from surveymiss._core.formulas import Terms
from surveymiss._core.quantities import Quantity
from surveymiss._core.spelling import warn_of_near_matches
from surveymiss._core.types import FloatArray
from surveymiss._inference.scales import IDENTITY, LOG, LOGIT, Scale
from surveymiss._inference.tabulation import Tabulation
from surveymiss._models.families import FAMILIES, FamilyName
from surveymiss.survey._estimators.regression.fits import Fit, LinearFit, MultinomialFit, OrdinalFit
from surveymiss.survey._estimators.regression.responses import BaselineLogits, CumulativeLogits, InverseLink, Response

RegressionFamily = Literal["linear", "logistic", "poisson", "gamma", "ordinal", "multinomial"]
CATEGORICAL = ("ordinal", "multinomial")

# An outcome with more levels than this is a measurement.
_MOST_LEVELS = 50
# Each family's link. Predictions are pooled on it, so that they are those of the pooled coefficients.
_SCALES = {"linear": IDENTITY, "logistic": replace(LOGIT, averages=True), "poisson": LOG, "gamma": LOG}


@dataclass(frozen=True)
class Outcome:
    """
    Attributes
    ----------
    values : numbers, or the codes of levels.
    solved_as : the family of the `Problem`. A categorical fit takes only its basis.
    ratio : what the exponential of a coefficient is called.
    scale : that of the limits of a mean.
    coefficients, predictors, means : the keys of each; the last two are empty where there is only one.
    sources : for each coefficient, the columns of the data that it reads.
    constants : the terms that compare nothing: the intercept, or the thresholds.
    """

    text: str
    title: str
    values: FloatArray
    solved_as: FamilyName
    fit: Callable[..., Fit]
    response: Response
    ratio: str | None
    scale: Scale
    coefficients: dict[str, Any]
    sources: Sequence[tuple[str, ...]]
    predictors: dict[str, Any] = field(default_factory=dict)
    means: dict[str, Any] = field(default_factory=dict)
    constants: Sequence[str] = ("Intercept",)
    remarks: Sequence[str] = ()


def unwrapped(left: str) -> str:
    """A categorical family takes its outcome for a category, with or without C()."""
    wrapped = re.fullmatch(r"C\(\s*(`[^`]*`|\w+)\s*\)", left)
    return wrapped[1] if wrapped else left


def _labels(values: Sequence[Any]) -> Any:
    return np.fromiter(values, dtype=object)


def numeric_outcome(
    quantity: Quantity, name: FamilyName, frame: pd.DataFrame, terms: Terms, rows: Tabulation
) -> Outcome:
    family = FAMILIES[name]
    recode = "For one level against the rest, write its test on the left, as in \"I(status == 'yes') ~ ...\"."
    advice = f"{recode} For several levels, use family='ordinal' or 'multinomial'." if name == "logistic" else ""
    try:
        y = quantity.values(frame)
    except DataError as error:
        raise DataError(f"{error} {advice}".strip()) from error
    is_illegal = np.zeros(len(rows.sample.table), dtype=bool)
    is_illegal[rows.domains.rows] = ~family.allows(y)
    remedy = f"The {name} family needs it. {advice}".strip()
    refuse_rows(is_illegal, quantity.text, f"is not {family.requirement or 'finite'}", remedy)
    return Outcome(
        text=quantity.text,
        title=family.title,
        values=y,
        solved_as=name,
        fit=LinearFit,
        response=InverseLink(name),
        ratio=family.ratio,
        scale=_SCALES[name],
        coefficients={"term": _labels(terms.names)},
        sources=terms.sources,
    )


def _levels(quantity: Quantity, frame: pd.DataFrame, needs_order: bool) -> tuple[FloatArray, list[Any]]:
    text = quantity.text
    column = frame[text] if quantity.variables == (text,) else pd.Series(quantity.values(frame))
    is_unordered = kind_of(column) == "text" or (kind_of(column) == "category" and not column.cat.ordered)
    factor = to_factor(column)
    levels = [int(each) if isinstance(each, float) and each.is_integer() else each for each in factor.levels.tolist()]
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"The outcome {text!r} needs 2 to {_MOST_LEVELS} levels in the rows used, and has {len(levels):,}. For a "
            "measurement, use another family, or cut it into bands."
        )
    warn_of_near_matches(text, levels)
    if needs_order and is_unordered:
        raise DataError(
            f"The levels of {text!r} have no stated order ({listed(levels, 8)}). State it, as with "
            f"pd.Categorical(d[{text!r}], [lowest, ..., highest], ordered=True) or polars' Enum; or use "
            "family='multinomial'."
        )
    return factor.codes.astype(float), levels


def ordinal_outcome(quantity: Quantity, frame: pd.DataFrame, terms: Terms) -> Outcome:
    if not terms.has_intercept:
        raise DataError("An ordinal model's thresholds are its intercepts, so its formula cannot remove the intercept.")
    codes, levels = _levels(quantity, frame, needs_order=True)
    thresholds = [f"{lower}|{higher}" for lower, higher in itertools.pairwise(levels)]
    order = " < ".join(map(str, levels))
    return Outcome(
        text=quantity.text,
        title="Ordinal logistic",
        values=codes,
        solved_as="linear",
        fit=partial(OrdinalFit, levels),
        response=CumulativeLogits(),
        ratio="odds_ratio",
        scale=LOGIT,
        coefficients={"term": _labels([*terms.names[1:], *thresholds])},
        sources=[*terms.sources[1:], *[()] * len(thresholds)],
        predictors={"threshold": _labels(thresholds)},
        means={quantity.text: _labels(levels)},
        constants=thresholds,
        remarks=[f"The odds are of a higher level, in the order {order}, and are taken to be proportional."],
    )


def multinomial_outcome(quantity: Quantity, frame: pd.DataFrame, terms: Terms, reference: Any) -> Outcome:
    codes, levels = _levels(quantity, frame, needs_order=False)
    if reference is not None:
        if reference not in levels:
            raise DataError(
                f"reference={reference!r} is no level of {quantity.text!r}. {suggestion(reference, levels)}"
            )
        first = levels.index(reference)
        codes = np.where(codes == first, 0, codes + (codes < first))
        levels.insert(0, levels.pop(first))
    others, name = _labels(levels[1:]), quantity.text + "_" * (quantity.text == "term")
    limits.check_limit("Coefficients", len(others) * len(terms.names), limits.MODEL_COLUMNS, "Merge levels.")
    return Outcome(
        text=quantity.text,
        title="Multinomial logistic",
        values=codes,
        solved_as="linear",
        fit=partial(MultinomialFit, levels),
        response=BaselineLogits(),
        ratio="odds_ratio",
        scale=LOGIT,
        coefficients={name: np.repeat(others, len(terms.names)), "term": np.tile(_labels(terms.names), len(others))},
        sources=terms.sources * len(others),
        predictors={name: others},
        means={name: _labels(levels)},
        remarks=[f"The odds are of each level against {quantity.text}={levels[0]}."],
    )
