"""Pooled results in a clustered survey with 30% of its values missing at random.

intervals  coverage of 95% intervals for a share of 2%, survival, an odds ratio, a correlation, a median and a contrast
tests      the size at 5% of pooled tests, where nothing differs between the groups
"""

import numpy as np
import pandas as pd
from scipy import special, stats

from benchmarks.common import covers, launch, repeat, run_parts, show
from surveymiss import missing, survey, survival

PSUS, ROWS, IMPUTATIONS = 60, 1500, 10
RARE, TIMES = 0.02, np.array([0.05, 0.7, 2.5])


def sample(seed: int) -> tuple[pd.DataFrame, np.random.Generator]:
    """x and y are standard normal, with a correlation of 0.5. Each has a part that its cluster shares."""
    rng, psu = np.random.default_rng(seed), np.arange(ROWS) % PSUS

    def clustered():
        return np.sqrt(0.05) * rng.normal(size=PSUS)[psu] + np.sqrt(0.95) * rng.normal(size=ROWS)

    x = clustered()
    frame = pd.DataFrame({"psu": psu, "stratum": psu % 10, "w": rng.uniform(1, 3, ROWS), "x": x})
    frame["g"], frame["y"] = rng.choice(list("abc"), ROWS), 0.5 * x + np.sqrt(0.75) * clustered()
    frame["rare"] = 0.5 * x + np.sqrt(0.75) * clustered() > stats.norm.isf(RARE)
    frame["yes"] = rng.random(ROWS) < special.expit(-0.5 + 0.5 * x)
    life, censor = -np.log(special.ndtr(clustered())), rng.uniform(0, 6, ROWS)
    return frame.assign(t=np.minimum(life, censor), died=life <= censor), rng


def design(data):
    return survey.Design(data, weights="w", strata="stratum", clusters="psu")


def imputed(frame: pd.DataFrame, rng: np.random.Generator, columns: list[str]):
    gaps = {
        name: frame[name].astype(float).mask(rng.random(ROWS) < special.expit(-1 + 0.7 * frame["x"]))
        for name in columns
    }
    gappy = design(frame[["psu", "stratum", "w", "x", "g"]].assign(**gaps))
    return survey.as_design(missing.ChainedEquations(gappy, cycles=3).impute(IMPUTATIONS, rng=rng))


def intervals_once(seed: int) -> dict[str, float]:
    frame, rng = sample(seed)
    completed, found = imputed(frame, rng, ["y", "rare", "yes"]), {}
    for interval in ("wald", "logit", "korn_graubard"):
        found[f"share of 2%, {interval}"] = covers(completed.proportion("rare", interval=interval), RARE)[1]
    found["odds ratio"] = covers(completed.glm("yes ~ x", family="logistic").transform(np.exp), np.exp(0.5))[1]
    found["correlation"] = covers(completed.correlation(["x", "y"]), 0.5)[0]
    found["variance"] = covers(completed.variance("y"), 1)[0]
    found["median"] = covers(completed.quantile("y", 0.5), 0)[0]
    found["difference of means"] = covers(completed.mean("y", by="g").contrast({"a": 1, "b": -1}), 0)[0]
    lost = design(frame.assign(t=frame["t"].mask(rng.random(ROWS) < np.where(frame["died"], 0.25, 0.45))))
    times = survival.impute(lost, time="t", event="died", imputations=IMPUTATIONS, proper=True, rng=rng)
    curve = survival.kaplan_meier(times, time="t", event="died").at(TIMES)
    return found | {
        f"survival of {s:.0%}": hit for s, hit in zip(np.exp(-TIMES), covers(curve, np.exp(-TIMES)), strict=True)
    }


def tests_once(seed: int) -> dict[str, float]:
    completed = imputed(*sample(seed), ["y", "yes"])
    fit = completed.glm("y ~ x + g")
    tests = {
        "t, of a contrast": completed.mean("y", by="g").contrast({"a": 1, "b": -1}).test(),
        "D1, of a regression's term": fit.test("g"),
        "D1, adjusted": fit.test("g", adjusted=True),
        "D2, of Rao and Scott's F": completed.table("g", "yes").test(),
        "D2, of Rao and Scott's chi-square": completed.table("g", "yes").test("chi_square"),
    }
    return {name: float(np.all(test.p_value < 0.05)) for name, test in tests.items()}


def percentages(once, repetitions: int, jobs: int = 1) -> pd.Series:
    return 100 * pd.DataFrame(repeat(once, repetitions, jobs)).mean()


def intervals(repetitions: int, jobs: int) -> None:
    show(f"{repetitions} repetitions", percentages(intervals_once, repetitions, jobs).to_frame("coverage"), 1)


def tests(repetitions: int, jobs: int) -> None:
    show(f"{2 * repetitions} repetitions", percentages(tests_once, 2 * repetitions, jobs).to_frame("size"), 1)


def main() -> None:
    run_parts(__doc__, 300, [intervals, tests])


if __name__ == "__main__":
    launch(__spec__)
