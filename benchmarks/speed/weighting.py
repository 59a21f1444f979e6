"""One set of weights for 1,000,000 rows, beside one balanced integration of the same sample."""

import functools

import numpy as np
import polars as pl

from benchmarks.speed.timing import main, slower, timed
from surveymiss import survey

ROWS = 1_000_000
OUTCOMES = [f"y{index}" for index in range(20)]
FORMULAS = {"four numbers": "x0 + x1 + x2 + x3", "five categories": "sex + age + education + region + race"}


def people(size: int, seed: int, shift: float) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.normal(shift, size=(4, size))
    columns = {f"x{index}": values for index, values in enumerate(x)}
    for name, levels in {"sex": 2, "age": 6, "education": 4, "region": 4, "race": 4}.items():
        codes = (rng.random(size) ** (1 + shift) * levels).astype(int)
        columns[name] = pl.Series(codes).cast(pl.String).cast(pl.Enum(list(map(str, range(levels)))))
    return pl.DataFrame(columns | {name: rng.random(4) @ x + rng.normal(size=size) for name in OUTCOMES})


def balancing() -> None:
    sample, reference = people(ROWS, 1, 0.2), survey.Design(people(5000, 0, 0).with_columns(w=1e4), weights="w")

    def ours(terms: str):
        return survey.Design(sample).balance(f"~ {terms}", reference).mean(OUTCOMES)

    def integrated(terms: str):
        return survey.integrate(f"y0 ~ {terms}", reference, sample, method="balanced").mean()

    for name, terms in FORMULAS.items():
        (seconds, means), (baseline, mean) = (timed(functools.partial(each, terms)) for each in (ours, integrated))
        assert abs(means.estimate[0] - mean.estimate[0]) < mean.se[0]
        slower(f"Balance and 20 means: {name}", seconds, baseline, 2)


if __name__ == "__main__":
    main(balancing)
