"""The speed of Cox models and Kaplan–Meier curves, from the frame to the estimates with their limits."""

from functools import partial

import lifelines
import numpy as np
import pandas as pd

from benchmarks.speed.timing import alone, faster, in_r, main, report, timed
from surveymiss import survey, survival

COVARIATES = [f"x{index}" for index in range(8)]
COLUMNS = {"time": "t", "event": "d"}


def cohort(n: int, *, tied: bool) -> pd.DataFrame:
    """Ten years of follow-up, exact or in whole days, in 100 strata of two PSUs."""
    rng = np.random.default_rng(0)
    x, psu = rng.normal(size=(n, len(COVARIATES))), rng.integers(200, size=n)
    lifetime, end = rng.exponential(2500 * np.exp(-0.15 * x.sum(axis=1))), rng.uniform(0, 3650, n)
    time = np.minimum(lifetime, end)
    columns = {"t": np.ceil(time) if tied else time, "d": (lifetime < end) * 1, "w": rng.uniform(1, 3, n)}
    return pd.DataFrame(x, columns=COVARIATES).assign(**columns, psu=psu, stratum=psu // 2)


def _ours(frame: pd.DataFrame):
    design = survey.Design(frame, weights="w", strata="stratum", clusters="psu")
    return survival.cox(design, "~ " + " + ".join(COVARIATES), **COLUMNS)


def _beside_lifelines(tied: bool) -> None:
    frame = cohort(1_000_000, tied=tied)
    ours, fit = timed(partial(_ours, frame), 2)
    theirs, plain = timed(partial(lifelines.CoxPHFitter().fit, frame[[*COVARIATES, "t", "d"]], "t", "d"), 1)
    np.testing.assert_allclose(fit.estimate, plain.params_, atol=0.003)
    faster(f"Cox, 1,000,000 {'tied' if tied else 'exact'} times: lifelines", ours, theirs, 1)


def tied() -> None:
    _beside_lifelines(True)


def exact() -> None:
    _beside_lifelines(False)


def svycoxph() -> None:
    frame = cohort(40_000, tied=True)
    ours, fit = timed(partial(_ours, frame))
    theirs, found = in_r("cox", "svycoxph", frame)
    np.testing.assert_allclose([*fit.estimate, *fit.se], found, rtol=1e-6)
    faster("Cox, 40,000 tied times: svycoxph", ours, theirs, 100)


def _life_table(frame: pd.DataFrame):
    return survival.kaplan_meier(frame, **COLUMNS).at()


def kaplan_meier() -> None:
    """Both give the curve, its limits and the numbers at risk at every time."""
    for n, is_tied in ((1_000_000, True), (10_000, True), (1_000_000, False)):
        frame = cohort(n, tied=is_tied)[["t", "d"]]
        ours, table = timed(partial(_life_table, frame), 5 if is_tied else 2)
        theirs, curve = timed(partial(lifelines.KaplanMeierFitter().fit, frame["t"], frame["d"]), 5 if is_tied else 2)
        np.testing.assert_allclose(table.estimate, curve.predict(table.keys["time"]), atol=1e-4)
        faster(f"Kaplan–Meier, {n:,} {'days' if is_tied else 'exact'}: lifelines", ours, theirs, 1)


def _workload(times: str):
    return partial(_ours, cohort(1_000_000, tied=times == "tied")), 1


def memory() -> None:
    seconds, gigabytes = alone("cox", "_workload", "exact")
    report("Cox, 1,000,000 exact times: peak", gigabytes, "GB", f"{seconds:.3g} s", at_most=2)


if __name__ == "__main__":
    main(tied, exact, svycoxph, kaplan_meier, memory)
