"""Simulated people, some of whom respond."""

import numpy as np
import pandas as pd
from scipy import special

from surveymiss import survey

SEXES = {"sex": {"f": 520, "m": 480}}
SHARES = {"region": {1: 0.45, 2: 0.25, 3: 0.3}}


def people(size: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x, sex, region = rng.normal(size=size), rng.choice(["f", "m"], size), rng.integers(1, 4, size)
    columns = {"x": x, "sex": sex, "region": region, "w": rng.uniform(5, 15, size), "psu": np.arange(size) // 5}
    y = x + x**2 / 2 + (sex == "f") + region + rng.normal(size=size)
    return pd.DataFrame(columns | {"y": y, "answered": rng.random(size) < special.expit(1 + x / 2)})


def weighted(frame, **options) -> survey.Design:
    return survey.Design(frame, weights="w", **options)
