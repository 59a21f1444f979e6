"""Imputations to and from R's mice."""

from itertools import compress
from typing import Any

from rbridge._frames import from_r, to_r
from rbridge._imputer import IMPROPER
from rbridge._session import call, fields, session
from surveymiss import DataError, Imputations
from surveymiss._core.errors import warn
from surveymiss._core.frames import Table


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


def from_mids(obj: Any) -> Imputations:
    """mice's imputations, for any analysis here.

    Parameters
    ----------
    obj : rpy2 object
        A ``mids`` object. It counts as proper unless a method was "mean", "norm.predict" or "norm.nob".

    See Also
    --------
    to_mids : The other way.
    imputer : mice as a function of a frame.

    Examples
    --------
    >>> import rbridge
    >>> from rpy2.robjects import r
    >>> rbridge.from_mids(r("mice::mice(mice::nhanes, m = 3, seed = 1, printFlag = FALSE)"))
    3 imputations of 25 rows: R's mice (pmm) (fit for Rubin's rules)
    """
    with session("mice") as robjects:
        if not isinstance(obj, robjects.rinterface.Sexp) or "mids" not in obj.rclass:
            kind = obj.rclass[0] if isinstance(obj, robjects.rinterface.Sexp) else type(obj).__name__
            raise DataError(f"from_mids takes the mids object that R's mice returns, not {kind}.")
        parts = fields(call("imputations", "describe_mids", mids=obj))
        table, copies = Table(from_r(parts["data"])), [Table(from_r(copy)) for copy in parts["copies"]]
        imputed, used = (list(compress(table.names, parts.get(marks, ()))) for marks in ("is_imputed", "is_used"))
        methods = list(parts["methods"])
    return Imputations(
        table,
        [{name: copy.column(name) for name in imputed} for copy in copies],
        method="R's mice" + f" ({', '.join(methods)})" * bool(methods),
        proper=not IMPROPER.intersection(methods),
        predictors=used or None,
    )
