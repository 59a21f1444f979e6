"""ChainedEquations beside R's mice and smcfcs, with 10 cycles for each imputation, from frame to completed frames."""

import numpy as np
import pandas as pd

from benchmarks import chained_data
from benchmarks.speed.timing import alone, faster, main, report, slower, timed
from surveymiss import missing

_COX = {"analysis": "~ x + z", "time": "time", "event": "died"}
_SQUARE = {"analysis": "log_wage ~ education + experience + I(experience**2)"}


def _beside(work: str, frame: pd.DataFrame, package: str, target: float, count: int = 5, **model) -> None:
    import rbridge

    peer = rbridge.imputer(package, imputations=count, cycles=10, **model)
    ours, _ = timed(lambda: list(missing.ChainedEquations(frame, **model).impute(count, rng=1)))
    theirs, _ = timed(lambda: list(peer(frame, np.random.default_rng(1))), 1 if package == "mice" else 3)
    faster(work, ours, theirs, target)


def questionnaire() -> None:
    items = chained_data.bfi()
    _beside("bfi, 20% deleted: mice", missing.ampute(items, list(items), share=0.2, rng=1), "mice", 15, count=2)


def mixed() -> None:
    _beside("15 mixed NHANES columns: mice", chained_data.mixed_nhanes(), "mice", 10, count=1)


def compatible() -> None:
    rng = np.random.default_rng(1)
    cohort = chained_data.delete_covariate(chained_data.cox_sample(500, rng), rng)
    _beside("Cox, 500 rows: smcfcs", cohort, "smcfcs", 10, **_COX)
    wages = chained_data.wages().sample(1000, random_state=1).reset_index(drop=True)
    wages = missing.ampute(wages, "experience", share=0.4, mechanism="mar", given="log_wage", rng=1)
    _beside("A square, 1,000 rows: smcfcs", wages, "smcfcs", 10, **_SQUARE)


def numbers(rows: str):
    """One imputation of 20 correlated columns, each with 10% missing."""
    rng, size = np.random.default_rng(1), int(rows)
    common = rng.normal(size=size)
    columns = (np.where(rng.random(size) < 0.1, np.nan, common + rng.normal(size=size)) for _ in range(20))
    frame = pd.DataFrame({f"x{place}": column for place, column in enumerate(columns)})
    return lambda: missing.ChainedEquations(frame).impute(1, rng=1)[0], 1 if size > 100_000 else 3


def large() -> None:
    (small, _), (seconds, gigabytes) = alone("chained", "numbers", 100_000), alone("chained", "numbers", 1_000_000)
    slower("1,000,000 rows, against a tenth", seconds, small, 12)
    report("1,000,000 rows, peak memory", gigabytes, "GB", "with the frame", at_most=2)


if __name__ == "__main__":
    main(questionnaire, mixed, compatible, large)
