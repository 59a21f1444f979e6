"""Pattern graphs: the bias and the coverage of 95% intervals when one of the two models is wrong.

The graph is 11 → 10, 11 → 01, 11 → 00 and 10 → 00, with a third variable always observed.
"""

import functools

import numpy as np
import pandas as pd

from benchmarks.common import arguments, covers, repeat, show
from surveymiss import missing

GRAPH = missing.PatternGraph({"10": ["11"], "01": ["11"], "00": ["10", "11"]})
SCENARIOS = ("wrong odds", "wrong regressions")
METHODS = ("robust", "ipw", "regression")


def curved_outcomes(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Logistic odds with main effects, and outcomes that no Gaussian fits."""
    x = rng.uniform(-2, 2, size)
    a = 0.5 * x + rng.uniform(-1.5, 1.5, size)
    b = x**2 + 0.5 * a + rng.normal(size=size)
    odds_10, odds_01, odds_00 = np.exp(-1.2 + 0.7 * x + 0.2 * a), np.exp(-1.8 + 0.2 * b), np.exp(-1.5 + 0.6 * x)
    ratios = np.column_stack([np.ones(size), odds_10, odds_01, odds_00 * (1 + odds_10)]).cumsum(axis=1)
    return np.column_stack([a, b, x]), (ratios < rng.random((size, 1)) * ratios[:, -1:]).sum(axis=1)


def unequal_spreads(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Gaussian patterns whose spreads differ, so that the log odds are quadratic."""
    pattern = rng.choice(4, size, p=[0.55, 0.2, 0.1, 0.15])
    x = rng.normal(np.array([0, 0.9, 0, 0.7])[pattern], np.array([1, 0.5, 1, 0.5])[pattern])
    a = 0.5 * x + rng.normal(size=size)
    return np.column_stack([a, x + 0.5 * a + rng.normal(size=size), x]), pattern


def draw(scenario: str, size: int, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    values, pattern = (unequal_spreads if scenario == "wrong odds" else curved_outcomes)(size, rng)
    full = pd.DataFrame(values, columns=["a", "b", "x"])
    return full, full.mask(np.column_stack([pattern >= 2, pattern % 2 == 1, np.zeros(size, bool)]))


def outcome(frame):
    return frame["b"] ** 2


@functools.cache
def truth(scenario: str) -> float:
    return outcome(draw(scenario, 4_000_000, np.random.default_rng(0))[0]).mean()


def once(scenario: str, size: int, bootstrap: int, seed: int) -> list[list[float]]:
    rng = np.random.default_rng([1, seed])
    model = missing.GraphModel(draw(scenario, size, rng)[1], ["a", "b"], GRAPH, given="x")
    results = [
        model.mean(outcome, method=method, bootstrap=bootstrap, rng=rng, draws=None if method == "ipw" else 5)
        for method in METHODS
    ]
    return [[100 * covers(result, truth(scenario))[0], result.estimate[0] - truth(scenario)] for result in results]


def study(scenario: str, size: int, bootstrap: int, repetitions: int, jobs: int = 1) -> pd.DataFrame:
    covered, errors = np.array(repeat(functools.partial(once, scenario, size, bootstrap), repetitions, jobs)).T
    table = {"coverage": covered.mean(axis=1), "bias": errors.mean(axis=1), "SD": errors.std(axis=1)}
    return pd.DataFrame(table, index=METHODS)


if __name__ == "__main__":
    given = arguments(__doc__, 400)
    from benchmarks import graph_study

    tables = {name: graph_study.study(name, 1000, 99, given.repetitions, given.jobs) for name in SCENARIOS}
    show(f"The mean of b², n = 1,000; {given.repetitions} repetitions, 5 draws, 99 replicates", pd.concat(tables), 3)
