"""Whether an imputer's chains have converged. A trace is chains × cycles × (mean, SD) of a column's imputed values."""

from collections.abc import Mapping

import numpy as np
import scipy

from surveymiss._core.types import FloatArray

_FEWEST_CHAINS, _FEWEST_CYCLES = 3, 6
# The chance that any column of converged chains is said to drift; and the least drift that matters, in SDs between
# chains.
_FALSE_ALARM, _LEAST_DRIFT = 0.01, 0.5
# Short chains that have converged often pass the usual 1.1, through autocorrelation alone. These have hardly moved.
_STUCK = 2.5


def r_hat(trace: FloatArray) -> float:
    """Gelman and Rubin's (1992) potential scale reduction of the mean, over the second half of the cycles."""
    if len(trace) < _FEWEST_CHAINS or trace.shape[1] < _FEWEST_CYCLES:
        return np.nan
    means = trace[:, trace.shape[1] // 2 :, 0]
    if not np.ptp(means, axis=1).any():
        return np.nan
    within, between = means.var(axis=1, ddof=1).mean(), means.mean(axis=1).var(ddof=1)
    return float(np.sqrt(1 - 1 / means.shape[1] + between / within))


def unconverged(traces: Mapping[str, FloatArray]) -> list[str]:
    """The columns whose chains are stuck, or still move one way in the second half of the cycles."""
    return [name for name, trace in traces.items() if r_hat(trace) > _STUCK or _drifts(trace, len(traces))]


def _drifts(trace: FloatArray, columns: int) -> bool:
    chains, cycles = trace.shape[:2]
    if chains < _FEWEST_CHAINS or cycles < _FEWEST_CYCLES:
        return False
    changes = trace[:, -1] - trace[:, cycles // 2 - 1]
    drift, errors = np.abs(changes.mean(axis=0)), changes.std(axis=0, ddof=1) / np.sqrt(chains)
    critical = -scipy.special.stdtrit(chains - 1, _FALSE_ALARM / (4 * columns))
    matters = drift > _LEAST_DRIFT * trace[:, -1].std(axis=0, ddof=1) + 1e-6 * np.abs(trace).max(axis=(0, 1))
    # The changes of a few binary values can be equal by luck.
    return bool((matters & (drift > critical * errors) & (errors > 1e-6 * drift)).any())
