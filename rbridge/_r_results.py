"""The figures in a result that the user made in R."""

from pathlib import Path
from typing import Any

import numpy as np

from rbridge._figures import Figures, Result, figures_of_table
from rbridge._frames import from_r
from rbridge._session import RError, call, fields, numbers, session
from surveymiss import DataError, Estimate

_REASONS = {
    "t_test": "R's svyttest fits a regression, which spends one degree of freedom. A contrast spends none.",
    "chi_square": "R prints Pearson's statistic before the correction, and we after it. The p-values agree.",
}


def figures_of_rds(path: Path, ours: Result) -> Figures:
    with session():
        return figures_of_r_object(call("results", "read_saved", path=str(path)), ours)


def figures_of_r_object(obj: Any, ours: Result) -> Figures:
    """A curve is read at the times, probabilities or horizons of `ours`."""
    points = {name: np.unique(ours.keys[name]) for name in ("time", "probability", "horizon") if name in ours.keys}
    wanted: dict[str, Any] = {
        name: values.astype(float) for name, values in points.items() if values.dtype.kind in "fiu"
    }
    wanted |= {"level": getattr(ours, "level", 0.95), "is_test": not isinstance(ours, Estimate)}
    with session():
        try:
            found = fields(call("results", "describe_result", x=obj, wanted=wanted))
        except RError as error:
            raise DataError(f"This result of R's cannot be compared. {error}") from error
        if "table" in found:
            return figures_of_table(from_r(found["table"], library="pandas"), ours)
        labels = {name: list(column) for name, column in _parts(found, "labels").items()}
        values, our_way = ({k: numbers(v).ravel() for k, v in _parts(found, p).items()} for p in ("values", "our_way"))
        return Figures(
            labels,
            values,
            f"R's own result, of class {obj.rclass[0]}.",
            list(found.get("remarks", ())),
            precision=float(found["precision"][0]) if "precision" in found else 0.0,
            in_order="in_order" in found and bool(found["in_order"][0]),
            our_way=(_REASONS[found["reason"][0]], values | our_way) if our_way else None,
        )


def _parts(found: dict[str, Any], name: str) -> dict[str, Any]:
    return fields(found[name]) if len(found.get(name, ())) else {}
