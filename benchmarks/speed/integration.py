"""The speed of integration. `residual_stream` writes 4.5 GB to a temporary folder."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import integration_real
from benchmarks.common import reference
from benchmarks.speed.timing import PERCENTILES, alone, faster, in_r, main, report, slower, timed
from surveymiss import missing, survey


def register(size: int, seed: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(4, size))
    y = np.array([4, 4, 2, 2]) @ x + 3 * rng.normal(size=size)
    return pl.DataFrame({f"x{i}": column for i, column in enumerate(x)} | {"y": y})


def survey_design() -> survey.Design:
    return survey.Design(register(1000, 0).drop("y").with_columns(w=1e6), weights="w")


def integrated(design: survey.Design, sample, method: str = "residual"):
    fit = survey.integrate("y ~ x0 + x1 + x2 + x3", design, sample, method=method)
    return fit.mean(), fit.quantile(PERCENTILES)


def streamed(files: str, method: str):
    design = survey_design()
    return lambda: integrated(design, pl.scan_parquet(files), method), 1


def integration() -> None:
    sample, probability_sample = register(1_000_000, 1), survey_design()

    def floor():
        x, y = np.column_stack([np.ones(len(sample)), *(sample[f"x{i}"] for i in range(4))]), sample["y"].to_numpy()
        return np.sort(y - x @ np.linalg.solve(x.T @ x, x.T @ y))

    ours, _ = timed(lambda: integrated(probability_sample, sample), 7)
    slower("Integration: the NumPy floor", ours, timed(floor, 7)[0], 4)


def methods() -> None:
    sample, probability_sample = register(1_000_000, 1), survey_design()
    residual, _ = timed(lambda: integrated(probability_sample, sample), 5)
    for method, target in {"balanced": 10, "doubly_robust": 4}.items():
        ours, _ = timed(functools.partial(integrated, probability_sample, sample, method))
        slower(f"{method}: the residual estimator", ours, residual, target)


def tilts() -> None:
    formula, design, sample, _ = integration_real.drawn("wage", "bend", 0)
    grid = np.linspace(-0.5, 0.5, 21) / sample["wage"].std()

    def fit():
        return survey.integrate(formula, design, sample, method="balanced")

    ours, _ = timed(lambda: missing.sensitivity(fit(), "mean", tilt=grid), 5)
    slower("21 tilts: one fit", ours, timed(lambda: fit().mean(), 5)[0], 5)


def read_once(files: str):
    return lambda: sum(len(batch) for batch in pl.scan_parquet(files).collect_batches()), 2


def streaming(millions: int = 100, methods=("residual", "balanced", "doubly_robust")) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for part in range(millions):
            register(1_000_000, part + 1).write_parquet(Path(folder, f"{part:02}.parquet"))
        files = Path(folder, "*.parquet")
        read, _ = alone("integration", "read_once", files)
        for method in methods:
            seconds, gigabytes = alone("integration", "streamed", files, method)
            if method == "residual":
                slower("Parquet, residual: polars' read", residual := seconds, read, 15)
            else:
                slower(f"Parquet, {method}: the residual", seconds, residual, 4)
            report(f"Parquet, {method}: peak memory", gigabytes, "GB", f"{millions:,},000,000 rows", at_most=1)


def short_stream() -> None:
    streaming(20)


def residual_stream() -> None:
    streaming(100, ["residual"])


def many_groups() -> None:
    design = survey_design()
    sample = register(100_000, 1).with_columns(group=pl.int_range(pl.len()) % 1000)

    def fit():
        return survey.integrate("y ~ x0 + x1 + x2 + x3", design, sample, method="balanced")

    ours, _ = timed(lambda: fit().mean(by="group"))
    slower("Means of 1,000 groups: one fit", ours, timed(lambda: fit().mean())[0], 4)


def many_benchmarks() -> None:
    rng, names = np.random.default_rng(0), [f"x{index}" for index in range(41)]
    design = survey.Design(pl.DataFrame(rng.normal(size=(800, 41)), names).with_columns(w=1e4), weights="w")
    sample = pl.DataFrame(rng.normal(0.1, size=(3000, 42)), [*names, "y"])

    def fit():
        return survey.integrate(f"y ~ {' + '.join(names)}", design, sample, method="balanced")

    ours, _ = timed(lambda: fit().check_benchmarks(), 1)
    slower("41 benchmarks: one fit", ours, timed(lambda: fit().mean())[0], 5)


def bootstrap() -> None:
    names = {"WTINT2YR": "w", "SDMVSTRA": "stratum", "SDMVPSU": "psu"}
    first, second = reference("nhanes_2015_2016.csv").rename(columns=names), reference("nhanes_2017_2020.csv")
    formula = "total_chol ~ female + age + hba1c + triglycerides + hdl + bmi + pulse"
    points = np.array([107.0, 138, 158, 184, 212, 244, 295])

    def run():
        fit = survey.integrate(formula, survey.Design(first, weights="w", strata="stratum", clusters="psu"), second)
        return fit.cdf(points, variance="bootstrap", replicates=750, rng=1)

    (ours, answer), (theirs, found) = (
        timed(run),
        in_r("integration", "bootstrap", formula, first, second, points, 750, runs=2),
    )
    np.testing.assert_allclose(answer.se, found, rtol=0.15)
    faster("NHANES bootstrap: an R loop", ours, theirs, 5)


if __name__ == "__main__":
    main(integration, methods, tilts, many_groups, many_benchmarks, short_stream, residual_stream, bootstrap)
