"""The speed of a first table, of ordinal regression, of margins and of wide models."""

import numpy as np
import pandas as pd

from benchmarks.speed.timing import alone, faster, in_r, main, report, slower, timed
from surveymiss import survey


def people(size: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    psu, age, income, region = rng.integers(2000, size=size), *rng.normal(size=(2, size)), rng.integers(4, size=size)
    latent = 0.5 * age - 0.3 * income + 0.2 * region + rng.logistic(size=size)
    columns = {"stratum": psu // 20, "psu": psu, "w": rng.uniform(1, 9, size), "age": age, "income": income}
    return pd.DataFrame(columns | {"region": region, "health": np.searchsorted([-1, 0, 1, 2], latent)})


def declared(frame: pd.DataFrame) -> survey.Design:
    return survey.Design(frame, weights="w", strata="stratum", clusters="psu")


def first_table() -> None:
    rng, frame = np.random.default_rng(1), people(1_000_000)
    numbers = {f"x{index}": rng.lognormal(size=len(frame)) for index in range(12)}
    categories = {f"c{index}": rng.integers(2 + index % 4, size=len(frame)) for index in range(8)}
    frame, medians = frame.assign(sex=rng.integers(2, size=len(frame)), **numbers, **categories), list(numbers)[:3]

    def separately() -> None:
        design = declared(frame)
        for name in numbers:
            if name in medians:
                design.quantile(name, [0.25, 0.5, 0.75])
                design.quantile(name, [0.25, 0.5, 0.75], by="sex")
                design.rank_test(name, by="sex")
            else:
                design.mean(name)
                design.mean(name, by="sex").contrast(reference=0).test()
                design.variance(name)
                design.variance(name, by="sex")
        for name in categories:
            design.proportion(name)
            design.proportion(name, by="sex")
            design.table(name, "sex").test()

    ours, _ = timed(lambda: declared(frame).describe([*numbers, *categories], by="sex", test=True, medians=medians), 2)
    slower("First table: its separate calls", ours, timed(separately, 2)[0], 1)


def ordinal() -> None:
    frame = people(100_000)
    ours, fit = timed(lambda: declared(frame).glm("health ~ age + income + C(region)", family="ordinal"))
    theirs, found = in_r("tables", "ordinal", frame)
    np.testing.assert_allclose(np.concatenate([fit.estimate, fit.se]), found, rtol=1e-2, atol=1e-3)
    faster("Ordinal regression: R's svyolr", ours, theirs, 20)


def with_levels(size: str, levels: str) -> pd.DataFrame:
    frame = people(int(size))
    return frame.assign(state=np.random.default_rng(2).integers(int(levels), size=len(frame)), poor=frame["health"] > 2)


def state_margins(size: str):
    frame = with_levels(size, "51")
    return lambda: declared(frame).glm("poor ~ C(state) + age + income", family="logistic").margins("state"), 1


def wide_fit():
    frame = with_levels("400000", "500")
    return lambda: declared(frame).glm("income ~ C(state)"), 1


def margins() -> None:
    (tenth, _), (seconds, gigabytes) = (alone("tables", "state_margins", size) for size in (100_000, 1_000_000))
    slower("Margins of 51 states: a tenth of the rows", seconds, tenth, 12)
    report("Margins of 51 states: memory", gigabytes, "GB", "1,000,000 rows", at_most=4)


def wide() -> None:
    seconds, gigabytes = alone("tables", "wide_fit")
    report("500 levels on 400,000 rows: memory", gigabytes, "GB", f"{seconds:.3g} s", at_most=4)


if __name__ == "__main__":
    main(first_table, ordinal, margins, wide)
