"""A clustered survey, and completed copies of it that no imputer of ours made."""

import numpy as np
import pandas as pd

from surveymiss import Imputations, survey

DESIGN = {"weights": "w", "strata": "stratum", "clusters": "psu"}


def frames(seed=0, count=5, size=240):
    rng = np.random.default_rng(seed)
    psu = np.arange(size) % 24
    base = pd.DataFrame({"psu": psu, "stratum": psu % 4, "w": rng.uniform(10, 40, size), "x": rng.normal(size=size)})
    base["g"] = rng.choice(["a", "b", "c"], size)
    base["y"] = 5 + base["x"] + rng.normal(size=24)[psu] / 3 + rng.normal(size=size)
    base["yes"] = rng.random(size) < 0.4
    base["rare"] = (rng.random(size) < 0.04) & (base["g"] != "a")
    base["t"], base["died"] = rng.exponential(10, size).round(1) + 0.1, rng.random(size) < 0.7
    gaps = rng.random(size) < 0.3

    def completed():
        frame = base.copy()
        frame.loc[gaps, "y"] = 5 + base["x"][gaps] + rng.normal(size=gaps.sum()) + rng.normal() / 4
        frame.loc[gaps, "yes"] = rng.random(gaps.sum()) < 0.4
        frame.loc[gaps, "rare"] = (rng.random(gaps.sum()) < 0.04) & (base["g"][gaps] != "a")
        frame.loc[gaps, "t"] = rng.exponential(10, gaps.sum()).round(1) + 0.1
        return frame

    return [completed() for _ in range(count)]


def design(data):
    return survey.Design(data, **DESIGN)


def imputed(seed=0, count=5):
    return design(Imputations.from_frames(frames(seed, count)))


def assert_same_rows(first, second, rtol=1e-9):
    for name in ("estimate", "se", "lower", "upper", "df", "n"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=rtol, atol=1e-12, err_msg=name)
