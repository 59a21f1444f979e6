"""Random surveys of lifetimes, with ties, delayed entry and competing causes."""

import numpy as np
import pandas as pd

from surveymiss import survey

COLUMNS = {"time": "t", "event": "d"}


def random_lifetimes(seed, n=160):
    rng = np.random.default_rng(seed)
    x, arm = rng.normal(size=n), rng.choice(list("abc"), n)
    lifetime, censoring = rng.exponential(10 * np.exp(-0.5 * x - 0.4 * (arm == "b"))), rng.uniform(2, 25, n)
    time = np.minimum(lifetime, censoring)
    # Odd seeds give many ties.
    time = np.ceil(time) if seed % 2 else time
    died = (lifetime <= censoring).astype(int)
    columns = {"t": time, "d": died, "cause": died * rng.integers(1, 4, n), "x": x, "arm": arm}
    columns |= {"e": np.floor(time * rng.random(n)) * (rng.random(n) < 0.4), "site": rng.integers(0, 3, n)}
    columns |= {"w": rng.uniform(1, 9, n), "stratum": np.arange(n) % 5, "psu": np.arange(n) % 20}
    return pd.DataFrame(columns | {"inside": rng.random(n) < 0.85})


def design_of(frame):
    return survey.Design(frame, weights="w", strata="stratum", clusters="psu")
