"""Imputations to R's mice."""

from typing import Any

from rbridge._frames import to_r
from rbridge._session import call, session
from surveymiss import DataError, Imputations
from surveymiss._core.errors import warn


def to_mids(imputations: Imputations) -> Any:
    """Imputations as a ``mids`` object, for mice's ``with``, ``complete`` and ``pool``.

    Parameters
    ----------
    imputations : Imputations
        Made with ``proper=True``, or mice's intervals will be too narrow.

    Examples
    --------
    >>> import rbridge
    >>> from surveymiss import missing
    >>> data = {"x": [2, 5, 6, 1, 8, 3], "y": [3, 4, 6, 2, 9, None]}
    >>> completed = missing.PatternMixture(data, "y", given="x").impute(5, proper=True, rng=1)
    >>> list(rbridge.to_mids(completed).rclass)
    ['mids']
    """
    if not isinstance(imputations, Imputations):
        raise DataError(f"to_mids takes the Imputations that impute() returns, not {type(imputations).__name__}.")
    if not imputations.proper:
        warn("These imputations are not proper, so mice's pooled intervals would be too narrow. Use proper=True.")
    with session("mice"):
        return call("imputations", "as_mids", long=to_r(imputations.long(include_original=True)))
