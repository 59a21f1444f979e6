"""What the bridge found on this machine."""

from collections.abc import Sequence
from importlib import metadata

from rbridge._session import INSTALL_R, INSTALL_RPY2, install_package, r_is_installed, session
from surveymiss._core.report import Report

_PACKAGES = ("survey", "survival", "mice", "mitools")


class Status(Report):
    """The versions found. `ready` is true if nothing is lacking, and `remedies` says what to install."""

    def __init__(self, found: dict[str, str], remedies: Sequence[str]) -> None:
        self.remedies = tuple(remedies)
        self.ready = not remedies
        title = "rbridge is ready" if self.ready else "rbridge lacks something"
        super().__init__(title, {"component": list(found), "found": list(found.values())}, remedies)


def status() -> Status:
    """Look for R, rpy2 and the R packages that the bridge uses. This never raises.

    Returns
    -------
    Status
        A table of versions, with ``ready`` and, for whatever is lacking, ``remedies``.

    Examples
    --------
    >>> import rbridge
    >>> rbridge.status().ready
    True
    """
    found = {"R": "yes", "rpy2": "no"} | dict.fromkeys(_PACKAGES, "not checked")
    remedies = []
    if not r_is_installed():
        found["R"] = "no"
        remedies.append(INSTALL_R)
    try:
        found["rpy2"] = metadata.version("rpy2")
    except metadata.PackageNotFoundError:
        remedies.append(INSTALL_RPY2)
    if remedies:
        return Status(found, remedies)
    try:
        with session() as robjects:
            found["R"] = robjects.r("as.character(getRversion())")[0]
            version_of = robjects.r("function(p) tryCatch(format(packageVersion(p)), error = function(e) 'no')")
            found |= {name: version_of(name)[0] for name in _PACKAGES}
    except ImportError as error:
        return Status(found, [str(error)])
    return Status(found, [install_package(name) for name in _PACKAGES if found[name] == "no"])
