"""The data and the work that benchmarks/speed.py times.

`python -m benchmarks.workloads NAME ARGUMENT` runs one alone, and prints its seconds and peak gigabytes.
"""

import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import mixture_study
from surveymiss import DataWarning, missing, survey

PERCENTILES = np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])


def register(size: int, seed: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(4, size))
    y = np.array([4, 4, 2, 2]) @ x + 3 * rng.normal(size=size)
    return pl.DataFrame({f"x{i}": column for i, column in enumerate(x)} | {"y": y})


def survey_design() -> survey.Design:
    return survey.Design(register(1000, 0).drop("y").with_columns(w=1e6), weights="w")


def integrated(design: survey.Design, sample):
    fit = survey.integrate("y ~ x0 + x1 + x2 + x3", design, sample)
    return fit.mean(), fit.quantile(PERCENTILES)


def algorithm_1(values: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
    """Chen and Sadinle's sampler as they state it, for monotone available cases. Returns each visit's mean."""
    observed = ~np.isnan(values)
    spread = np.minimum(np.nanstd(values, axis=0, ddof=1), np.subtract(*np.nanpercentile(values, [75, 25], 0)) / 1.34)
    bandwidths = 0.9 * np.where(spread > 0, spread, 1) * observed.sum(axis=0) ** -0.2
    donors = [values[observed[:, visit]] for visit in range(values.shape[1])]
    totals = np.zeros(values.shape[1])
    for _ in range(draws):
        completed = values.copy()
        for row, visit in np.argwhere(~observed):
            gaps = (donors[visit][:, :visit] - completed[row, :visit]) / bandwidths[:visit]
            scores = -0.5 * (gaps**2).sum(axis=1)
            weights = np.exp(scores - scores.max())
            donor = rng.choice(len(weights), p=weights / weights.sum())
            completed[row, visit] = rng.normal(donors[visit][donor, visit], bandwidths[visit])
        totals += completed.mean(axis=0)
    return totals / draws


def streamed(files: str):
    design = survey_design()
    return lambda: integrated(design, pl.scan_parquet(files)), 1


def imputed(size: str):
    rng = np.random.default_rng(0)
    data = mixture_study.with_dropout(mixture_study.full_data("skewed", int(size), rng), rng)
    return lambda: missing.PatternMixture(data, mixture_study.VISITS).impute(rng=1), 3


def graph(size: str):
    """Eight variables in 128 patterns, each with the complete pattern and its next fuller ones as parents."""
    rng, names = np.random.default_rng(0), [f"y{i}" for i in range(8)]
    patterns = ["11111111", *(f"{code:08b}" for code in rng.permutation(255)[:127])]
    observed = np.array([[digit == "1" for digit in pattern] for pattern in patterns])
    x = rng.normal(size=int(size))
    seen = observed[rng.integers(1, 128, len(x)) * (rng.random(len(x)) < 1 / (1 + np.exp(-0.3 * x)))]
    values = np.where(seen, x[:, None] + rng.normal(size=seen.shape), np.nan)
    data = pl.DataFrame(values, schema=names).with_columns(x=x)

    def parents(child):
        own = int(child, 2)
        fuller = [p for p in patterns if int(p, 2) & own == own and p.count("1") == child.count("1") + 1]
        return sorted({"11111111", *fuller})

    edges = missing.PatternGraph({child: parents(child) for child in patterns[1:]})
    return lambda: missing.GraphModel(data, names, edges, given="x").mean(draws=2, bootstrap=0, rng=1), 2


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    work, runs = {"streamed": streamed, "imputed": imputed, "graph": graph}[sys.argv[1]](sys.argv[2])
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    # Unlike getrusage's figure, Linux's high-water mark does not start from the parent's.
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    print(min(times), int(peak[1]) * 1024 / 1e9)
