"""Data and designs to and from R, and the same estimate computed there.

Importing this package needs neither R nor rpy2. A call that needs them says what to install.
"""

from rbridge._compare import compare
from rbridge._designs import to_svydesign
from rbridge._export import script
from rbridge._frames import from_r, to_r
from rbridge._from_svydesign import from_svydesign
from rbridge._imputations import from_mids, to_mids
from rbridge._imputer import imputer
from rbridge._mirror import mirror
from rbridge._session import RError
from rbridge._status import status

__all__ = [
    "RError",
    "compare",
    "from_mids",
    "from_r",
    "from_svydesign",
    "imputer",
    "mirror",
    "script",
    "status",
    "to_mids",
    "to_r",
    "to_svydesign",
]
