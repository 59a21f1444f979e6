"""Data and designs to and from R, and the same estimate computed there.

Importing this package needs neither R nor rpy2. A call that needs them says what to install.
"""

from rbridge._status import status

__all__ = ["status"]
