"""The speed and memory of analyses of imputations, and of contrasts."""

import tracemalloc
from functools import partial

import numpy as np
import pandas as pd

from benchmarks.speed.timing import main, report, slower, timed
from surveymiss import Imputations, survey

COPIES = 20
ANALYSES = {
    "means by group": lambda design: design.mean("y", by="g"),
    "quantiles": lambda design: design.quantile("y", [0.25, 0.5, 0.75]),
    "a regression": lambda design: design.glm("y ~ x0 + x1 + C(g)"),
}


def _frame(rows: int, groups: int = 10) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    psu = rng.integers(2000, size=rows)
    columns = {"psu": psu, "stratum": psu % 100, "w": rng.uniform(1, 3, rows), "g": rng.integers(groups, size=rows)}
    return pd.DataFrame(columns | {name: rng.normal(size=rows) for name in ("y", *(f"x{k}" for k in range(15)))})


def _analysed(analysis, data):
    return analysis(survey.Design(data, weights="w", strata="stratum", clusters="psu"))


def _imputations(rows: int) -> tuple[pd.DataFrame, Imputations]:
    frame, rng = _frame(rows), np.random.default_rng(1)
    values = {f"y{k}": frame["y"] + rng.normal(size=rows) / 3 for k in range(COPIES)}
    return frame, Imputations.from_columns(frame.assign(**values), {"y": list(values)})


def imputations() -> None:
    for rows in (2_000, 200_000):
        frame, completed = _imputations(rows)
        for name, analysis in ANALYSES.items():
            one, _ = timed(partial(_analysed, analysis, frame), 5)
            every, _ = timed(partial(_analysed, analysis, completed))
            slower(f"{name}, {rows:,} rows: 20 single", every, COPIES * one, 1.2)


def memory() -> None:
    frame, completed = _imputations(200_000)
    tracemalloc.start()
    design = _analysed(lambda made: made, completed)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    detail = f"{held / 1e6:.0f} MB for {len(design.data)} imputations"
    report("A design on them: one frame's memory", held / frame.memory_usage().sum(), "× memory", detail, at_most=2)


def contrasts() -> None:
    work = {
        "Contrasts": lambda design: design.mean("y", by="g").contrast(reference=0),
        "A transform": lambda design: design.mean("y", by="g").transform(lambda e: np.exp(e / 2)),
    }
    small, large = _frame(100_000, 300), _frame(1_000_000, 3000)
    for name, analysis in work.items():
        tenth, _ = timed(partial(_analysed, analysis, small))
        whole, _ = timed(partial(_analysed, analysis, large))
        slower(f"{name} of 3,000 groups: a tenth", whole, tenth, 12)


if __name__ == "__main__":
    main(imputations, memory, contrasts)
