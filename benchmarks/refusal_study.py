"""Coverage when much of a population's clusters are sampled, and whole clusters refuse.

A finite population correction removes the variance of sampling, but not that of who responds. The estimate is the
respondents' mean, with the replicate weights that a model of the missing values gets from the design.
"""

import functools

import numpy as np
import pandas as pd

from benchmarks.common import arguments, launch, repeat, show
from surveymiss import survey
from surveymiss._inference.resampling import as_sample, resample

PUPILS = 10
# The schools in the population and in the sample, the share missing, and the correlation of gaps within schools.
CASES = [(100, 90, 0.4, 1), (20, 18, 0.4, 1), (100, 100, 0.1, 1), (100, 50, 0.4, 1), (100, 90, 0.4, 0.33)]


def once(schools: int, sampled: int, share: float, correlation: float, seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(schools, 1)) + rng.normal(size=(schools, PUPILS))
    if correlation == 1:
        chances = rng.random((sampled, 1)) < share
    else:
        chances = rng.beta(*(1 / correlation - 1) * np.array([share, 1 - share]), size=(sampled, 1))
    gaps, y = (rng.random((sampled, PUPILS)) < chances).ravel(), scores[:sampled].ravel()
    data = pd.DataFrame({"school": np.arange(len(y)) // PUPILS, "schools": schools})
    sample = as_sample(survey.Design(data, clusters="school", fpc="schools")).with_gaps(gaps)

    def mean(weights, rng=None):
        return np.array([np.average(y[~gaps], weights=weights[~gaps])])

    estimate = mean(sample.weights)
    found = resample(mean, estimate, sample.design.at_full_strength, 49, rng=seed)
    lower, upper = found.interval(estimate, 0.95)
    return [lower[0] <= scores.mean() <= upper[0], estimate[0] - scores.mean(), found.se[0]]


def cell(case: tuple, repetitions: int, jobs: int = 1) -> dict[str, float]:
    hits, errors, ses = np.array(repeat(functools.partial(once, *case), repetitions, jobs), dtype=float).T
    return {"coverage": 100 * hits.mean(), "SD": errors.std(ddof=1), "mean SE": ses.mean()}


def main() -> None:
    given = arguments(__doc__, 400)
    table = pd.DataFrame({case: cell(case, given.repetitions, given.jobs) for case in CASES}).T
    show(f"{given.repetitions} repetitions", table.rename_axis(["schools", "sampled", "missing", "correlation"]), 3)


if __name__ == "__main__":
    launch(__spec__)
