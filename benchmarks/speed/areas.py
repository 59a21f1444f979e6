"""Speed and memory of multilevel estimates: python -m benchmarks.speed.areas"""

import numpy as np
import polars as pl

from benchmarks.area_populations import load
from benchmarks.speed.timing import alone, faster, in_r, main, report, timed
from surveymiss import survey


def glmer() -> None:
    population = load("states")
    for size in (1500, 5000):
        sample = population.sample(size, 0)

        def run(sample=sample):
            fit = survey.integrate(population.formula, population.census, sample, method="multilevel", rng=1)
            return fit, fit.mean(by="state")

        ours, (fit, _) = timed(run)
        theirs, found = in_r("areas", "glmer", population.formula, sample, runs=2)
        # glmer fixes the variances, often at zero, and we average over them. So the two agree only within their error.
        np.testing.assert_array_less(np.abs(fit.coefficients - found), fit.summary().to_pandas()["se"][: len(found)])
        faster(f"50 states from {size:,} rows: glmer's fit", ours, theirs, 3)


def counties(work: str):
    """3,000 counties in 50 states, 504,000 cells, and 1,000,000 rows."""
    rng = np.random.default_rng(1)
    county, age, education, group, sex = np.indices((3000, 7, 4, 3, 2)).reshape(5, -1)
    cells = {"county": county, "state": county // 60, "age": age, "education": education, "group": group, "sex": sex}
    cells["income"] = rng.normal(size=3000)[county]
    counts = 1 + rng.poisson(500 * rng.lognormal(size=3000)[county])
    effects = sum(0.3 * rng.normal(size=3000)[cells[name]] for name in ("county", "state", "age", "education", "group"))
    rows = rng.choice(len(county), 1_000_000, p=counts / counts.sum())
    y = (effects + 0.2 * sex + 0.3 * cells["income"])[rows] + rng.logistic(size=len(rows))
    sample = pl.DataFrame(cells)[rows].with_columns(y=y > 0 if work == "shares" else y)
    census = pl.DataFrame(cells).with_columns(count=counts)
    formula = "y ~ sex + income + (1 | state/county) + (1 | age) + (1 | education) + (1 | group)"

    def run():
        reference = survey.Population(census, counts="count")
        fit = survey.integrate(formula, reference, sample.lazy(), method="multilevel", rng=1)
        return fit.mean(by="county")

    return run, 1


def _large(work: str) -> None:
    seconds, gigabytes = alone("areas", "counties", work)
    report(f"3,000 counties' {work}: time", seconds, "s", "", at_most=60)
    report(f"3,000 counties' {work}: peak memory", gigabytes, "GB", "", at_most=2)


def shares() -> None:
    _large("shares")


def means() -> None:
    _large("means")


if __name__ == "__main__":
    main(glmer, shares, means)
