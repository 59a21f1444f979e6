"""Sizes that we refuse before any memory is taken. Each is far above real use."""

import math
import os
import sys

from surveymiss._core.errors import DataError


def _memory() -> float:
    """The bytes that this process may use, as far as the system says."""
    if sys.platform == "win32":
        return math.inf
    import resource

    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return installed if cap == resource.RLIM_INFINITY else min(cap, installed)


MODEL_COLUMNS = 2_000
JOINT_PROBABILITY_ROWS = 20_000
# Numbers held in one array, such as rows × draws or rows × replicates: 4 GB of doubles, or half of a smaller memory.
CELLS_IN_MEMORY = int(min(500_000_000, _memory() / 2 / 8))
PATHS_LISTED = 100_000
# Text that is read whole takes about three times its size in memory. An archive may always unpack to this much.
TEXT_BYTES = 2_000_000_000
SCENARIOS = 10_000
COSINES = 4_000
DISCRETE_TIMES = 100_000


def check_limit(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise DataError(f"{what} would number {size:,}, above the limit of {limit:,}. {remedy}")
