"""Speed and memory, each as a ratio to a peer or a baseline that is measured in the same run.

A time is the best of a few runs, with n_jobs=1 and each library's own default for threads. The answers of R and of the
loops are checked against ours.
`bootstrap` and `mixture` read the reference data. `streaming` writes 4.5 GB to a temporary folder.
"""

import argparse
import importlib.metadata
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from scipy import stats

import rbridge
from benchmarks import workloads
from benchmarks.workloads import PERCENTILES
from surveymiss import DataWarning, missing, survey, survival


def timed(function, runs: int = 3):
    """The best time, and the answer."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - start)
    return min(times), answer


def report(work: str, figure: float, unit: str, detail: str, at_least=None, at_most=None) -> None:
    target, met = (f"≥ {at_least}", figure >= at_least) if at_least else (f"≤ {at_most}", figure <= at_most)
    print(f"{work:<44}{figure:>8.2f} {unit:<9}{target:<7}{'met' if met else 'MISSED':<8}{detail}", flush=True)


def faster(work: str, ours: float, theirs: float, target: float) -> None:
    report(work, theirs / ours, "× faster", f"{ours:.3g} s against {theirs:.3g} s", at_least=target)


def slower(work: str, ours: float, baseline: float, target: float) -> None:
    report(work, ours / baseline, "× time", f"{ours:.3g} s against {baseline:.3g} s", at_most=target)


def in_r(name: str, *arguments, runs: int = 1):
    """Time a function of baselines.R. Its arguments are converted beforehand."""
    from rpy2 import robjects

    def converted(value):
        if isinstance(value, pd.DataFrame):
            return rbridge.to_r(value)
        return robjects.FloatVector(value) if isinstance(value, np.ndarray) else value

    function = robjects.r(Path(__file__).with_name("baselines.R").read_text()).rx2(name)
    robjects.r("set.seed(1); loadNamespace('survey')")
    ready = [converted(argument) for argument in arguments]
    return timed(lambda: np.array(list(function(*ready))), runs)


def alone(name: str, argument) -> tuple[float, float]:
    """Seconds and peak gigabytes of a workload, in a process of its own."""
    command = [sys.executable, "-m", "benchmarks.workloads", name, str(argument)]
    seconds, gigabytes = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.split()
    return float(seconds), float(gigabytes)


def reference(name: str) -> pd.DataFrame:
    return pd.read_csv(Path(os.environ["SURVEYMISS_REFERENCE_DATA"], name))


def design() -> None:
    import svy

    rng = np.random.default_rng(0)
    psu = rng.integers(2000, size=1_000_000)
    y = rng.normal(size=2000)[psu] + rng.lognormal(size=len(psu))
    frame = pd.DataFrame({"stratum": psu // 20, "psu": psu, "w": rng.uniform(1, 9, len(psu)), "y": y})
    polars = pl.from_pandas(frame)
    ours, answer = timed(
        lambda: survey.Design(polars, weights="w", strata="stratum", clusters="psu").quantile("y", PERCENTILES), 5
    )
    peer_design = svy.Design(stratum="stratum", wgt="w", psu="psu")
    theirs, _ = timed(lambda: svy.Sample(polars, peer_design).estimation.quantile("y", p=PERCENTILES.tolist()))
    faster(f"Design and 7 quantiles: svy {importlib.metadata.version('svy')}", ours, theirs, 3)
    theirs, found = in_r("quantiles", frame, PERCENTILES)
    np.testing.assert_allclose(answer.estimate, found, rtol=1e-9)
    faster("Design and 7 quantiles: R's survey", ours, theirs, 50)


def integration() -> None:
    sample, probability_sample = workloads.register(1_000_000, 1), workloads.survey_design()

    def floor():
        x, y = np.column_stack([np.ones(len(sample)), *(sample[f"x{i}"] for i in range(4))]), sample["y"].to_numpy()
        return np.sort(y - x @ np.linalg.solve(x.T @ x, x.T @ y))

    ours, _ = timed(lambda: workloads.integrated(probability_sample, sample), 7)
    slower("Integration: the NumPy floor", ours, timed(floor, 7)[0], 4)


def streaming() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for part in range(100):
            workloads.register(1_000_000, part + 1).write_parquet(Path(folder, f"{part:02}.parquet"))
        small = min(alone("streamed", Path(folder, "0*.parquet")) for _ in range(2))
        large = alone("streamed", Path(folder, "*.parquet"))
    slower("Parquet: 100,000,000 rows, 10,000,000", large[0], small[0], 12)
    report("Parquet: peak memory", large[1], "GB", f"{small[1]:.2f} GB for 10,000,000", at_most=2)


def bootstrap() -> None:
    names = {"WTINT2YR": "w", "SDMVSTRA": "stratum", "SDMVPSU": "psu"}
    first, second = reference("nhanes_2015_2016.csv").rename(columns=names), reference("nhanes_2017_2020.csv")
    formula = "total_chol ~ female + age + hba1c + triglycerides + hdl + bmi + pulse"
    points = np.array([107.0, 138, 158, 184, 212, 244, 295])

    def run():
        fit = survey.integrate(formula, survey.Design(first, weights="w", strata="stratum", clusters="psu"), second)
        return fit.cdf(points, variance="bootstrap", replicates=750, rng=1)

    (ours, answer), (theirs, found) = timed(run), in_r("bootstrap", formula, first, second, points, 750, runs=2)
    np.testing.assert_allclose(answer.se, found, rtol=0.15)
    faster("NHANES bootstrap: an R loop", ours, theirs, 5)


def imputation_study() -> None:
    distributions = stats.uniform(), stats.uniform(0, 2)
    ours, study = timed(lambda: survival.simulate_imputations(*distributions, n=200, availability=0.7, rng=1), 5)
    theirs, found = in_r("imputation_cell", 200, 0.7, 1000, 5, runs=2)
    np.testing.assert_allclose(study.to_pandas()["aise"], found, rtol=0.3)
    faster("Imputation study: an R loop", ours, theirs, 10)


def mixture() -> None:
    trial = reference("panss_150.csv")
    visits = [name for name in trial if name.startswith("week")]
    arms = [rows[visits].to_numpy(float) for _, rows in trial.groupby("arm")]
    model = missing.PatternMixture(trial, visits, groups="arm", conditional="kernel")
    rng, looped = np.random.default_rng(1), 5

    def loop():
        for _ in range(looped):
            for arm in arms:
                workloads.algorithm_1(arm[rng.integers(len(arm), size=len(arm))], 100, rng)

    ours, answer = timed(lambda: model.mean(draws=100, bootstrap=1000, rng=1), 2)
    found = np.concatenate([workloads.algorithm_1(arm, 100, rng) for arm in arms])
    np.testing.assert_allclose(answer.estimate, found, rtol=0.02)
    # Replicates cost the same each, so a few of the loop's stand for all 1,000.
    faster("Pattern mixture: a loop over draws", ours, timed(loop, 2)[0] * 1000 / looped, 40)


def donors() -> None:
    small, large = alone("imputed", 10_000), alone("imputed", 100_000)
    slower("One imputation: 100,000 rows, 10,000", large[0], small[0], 20)
    report("One imputation: peak memory", large[1], "GB", "", at_most=1)


def graph() -> None:
    small, large = alone("graph", 100_000), alone("graph", 1_000_000)
    slower("Pattern graph: 1,000,000 rows, 100,000", large[0], small[0], 12)


def imports() -> None:
    def seconds(statement):
        code = f"import time; start = time.perf_counter(); {statement}; print(time.perf_counter() - start)"
        return float(subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE).stdout)

    pairs = [(seconds("from surveymiss import survey"), seconds("import numpy, pandas, polars")) for _ in range(7)]
    slower("Import: numpy, pandas and polars", *np.min(pairs, axis=0), 1.5)


if __name__ == "__main__":
    every = (design, integration, streaming, bootstrap, imputation_study, mixture, donors, graph, imports)
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}; by default all")
    warnings.simplefilter("ignore", DataWarning)
    print(f"Python {platform.python_version()}, NumPy {np.__version__}, {os.cpu_count()} cores")
    for name in parser.parse_args().parts:
        if name in ("bootstrap", "mixture") and "SURVEYMISS_REFERENCE_DATA" not in os.environ:
            print(f"{name}: not run, since SURVEYMISS_REFERENCE_DATA does not name the reference data")
        else:
            parts[name]()
