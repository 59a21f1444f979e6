"""Two estimates, or two tests, side by side."""

import numpy as np

from surveymiss import DataError, Estimate
from surveymiss._core.report import Report, keys_beside
from surveymiss._inference.hypotheses import HypothesisTest

_OF_ESTIMATES = ("estimate", "se", "lower", "upper", "deff")
_OF_TESTS = ("statistic", "numerator_df", "df", "p_value")

Result = Estimate | HypothesisTest


class Comparison(Report):
    """A row for each number. `passed` is true if `max_difference`, which is relative, is within the tolerance."""

    def __init__(self, ours: Result, theirs: Result, tolerance: float) -> None:
        tables, is_estimate = (ours.to_pandas(), theirs.to_pandas()), isinstance(ours, Estimate)
        known = _OF_ESTIMATES if is_estimate else _OF_TESTS
        quantities = [name for name in known if all(name in table for table in tables) and name not in ours.keys]
        python, r = (table[quantities].to_numpy(dtype=float) for table in tables)
        # An SE or a limit that is zero but for rounding is judged against the rest of its row.
        sizes = np.fmax(np.abs(python), np.abs(r))
        if is_estimate:
            sizes[:, :4] = np.fmax(sizes[:, :4], 1e-4 * np.fmax.reduce(sizes[:, :4], axis=1, keepdims=True))
        with np.errstate(invalid="ignore"):
            difference = np.abs(python - r) / sizes
        difference[np.isnan(difference)] = np.inf
        difference[(python == r) | (np.isnan(python) & np.isnan(r))] = 0
        # R gives limits of zero width where we give a note.
        withheld = np.isnan(python[:, 2:4]).all(axis=1) & np.array(ours.note, dtype=bool) & is_estimate
        difference[withheld, 2:] = 0
        self.max_difference = float(difference.max(initial=0))
        self.passed = bool(self.max_difference <= tolerance)
        columns = {name: np.repeat(values, len(quantities)) for name, values in ours.keys.items()}
        values = {"quantity": np.tile(quantities, len(python)), "python": python.ravel(), "r": r.ravel()}
        values["difference"] = difference.ravel()
        columns = keys_beside(columns, values)
        verdict = "Agrees with R" if self.passed else "DIFFERS from R"
        title = (
            f"{verdict}: {ours.method}\nLargest relative difference {self.max_difference:.2g}; tolerance {tolerance:g}"
        )
        super().__init__(title, columns, [*dict.fromkeys(filter(None, theirs.note)), *theirs.remarks])

    def __bool__(self) -> bool:
        return self.passed


def compare(ours: Result, theirs: Result, *, tolerance: float = 1e-9) -> Comparison:
    """Set a result beside R's: every row's estimate, SE, limits and design effect, or its statistic, df and p-value.

    Parameters
    ----------
    ours, theirs : Estimate or HypothesisTest
        From the same call on an object and on its `mirror`.
    tolerance : float
        The largest relative difference that passes. NaN agrees only with NaN.

    Returns
    -------
    Comparison
        A table, with ``passed``, ``max_difference``, ``to_pandas()`` and ``to_polars()``.

    Examples
    --------
    >>> import rbridge
    >>> from surveymiss import datasets, survey
    >>> design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
    >>> rbridge.compare(design.mean("api00", by="stype"), rbridge.mirror(design).mean("api00", by="stype")).passed
    True
    """
    if not any(isinstance(ours, kind) and isinstance(theirs, kind) for kind in (Estimate, HypothesisTest)):
        raise DataError("compare takes two Estimates, or two tests: ours, and the same call on rbridge.mirror(...).")
    keys = [{name: values.tolist() for name, values in side.keys.items()} for side in (ours, theirs)]
    if keys[0] != keys[1] or getattr(ours, "level", None) != getattr(theirs, "level", None):
        raise DataError("The two results differ in their rows or their level. Give both calls the same arguments.")
    return Comparison(ours, theirs, tolerance)
