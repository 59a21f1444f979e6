"""Coverage of skewed limits, inequality, poverty and categorical regressions, and the size of rank tests."""

import functools

import numpy as np
import pandas as pd

from benchmarks import analysis_study, populations
from benchmarks.common import covers, launch, repeat, run_parts, show
from surveymiss import DataError, survey

SIZES = (30, 100, 510, 2000)


@functools.cache
def population(name: str) -> pd.DataFrame:
    """`chance` is twice as high in one half as in the other, by a covariate."""
    if name == "normal":
        y, u, v = np.random.default_rng(0).normal(size=(3, 100_000))
        y = 10 + y + u / 2
    else:
        real = populations.load(name)
        y, u, v = real.data[real.outcome].to_numpy(float), real.u, real.v
    chance = np.where(v > np.median(v), 2.0, 1.0)
    return pd.DataFrame({"y": y, "x": 1.0 + (u > 0), "upper": u > 0, "chance": chance / chance.sum(), "w": 1.0})


def paired_sample(name: str, size: int, rng: np.random.Generator) -> survey.Design:
    """15 strata of two PSUs, or 25 for 100 rows and for 2,000, with unequal weights."""
    frame = population(name)
    rows = frame.take(rng.choice(len(frame), size, p=frame["chance"]))
    psu = np.arange(size) % (30 if size % 30 == 0 else 50)
    rows = rows.assign(w=1 / (size * rows["chance"]), stratum=psu // 2, psu=psu)
    return survey.Design(rows, weights="w", strata="stratum", clusters="psu")


def skewed_intervals(design: survey.Design) -> dict:
    found = {}
    for interval, usual in (("t", True), ("skewed", False)):
        options = {"df": "design", "interval": "wald" if usual else "skewed"}
        found["mean", interval] = design.mean("y", **options)
        found["total of a group", interval] = design.total("y", by="upper", **options)
        found["ratio", interval] = design.ratio("y", "x", **options)
        found["variance", interval] = design.variance("y", interval="log" if usual else "skewed")
    return found


def income_intervals(design: survey.Design) -> dict:
    return {
        ("Gini", "t"): design.gini("y", interval="wald"),
        ("Gini", "skewed"): design.gini("y"),
        ("Lorenz at 0.2", "t"): design.lorenz("y", 0.2, interval="wald"),
        ("Lorenz at 0.2", "skewed"): design.lorenz("y", 0.2),
        ("Lorenz at 0.9", "t"): design.lorenz("y", 0.9, interval="wald"),
        ("Lorenz at 0.9", "skewed"): design.lorenz("y", 0.9),
        ("poverty rate", "logit"): design.poverty("y"),
        ("poverty rate of a group", "logit"): design.poverty("y", by="upper"),
        ("poverty gap", "logit"): design.poverty("y", measure="gap"),
    }


@functools.cache
def truth(intervals, name: str) -> dict:
    return {what: each.estimate[-1] for what, each in intervals(survey.Design(population(name), weights="w")).items()}


def once(intervals, name: str, size: int, seed: int) -> dict:
    found = intervals(paired_sample(name, size, np.random.default_rng([seed, size])))
    return {what: covers(each, truth(intervals, name)[what])[-1] for what, each in found.items()}


def percentages(function, repetitions: int, jobs: int = 1) -> pd.Series:
    return 100 * pd.DataFrame(repeat(function, repetitions, jobs)).astype(float).mean()


def coverage(intervals, names, sizes, repetitions: int, jobs: int) -> None:
    for name in names:
        cells = {size: percentages(functools.partial(once, intervals, name, size), repetitions, jobs) for size in sizes}
        show(f"{name}: coverage of 95% intervals by rows, in {repetitions} samples", pd.DataFrame(cells), 1)


def skewed(repetitions: int, jobs: int) -> None:
    coverage(skewed_intervals, ("medical costs", "wage", "triglycerides", "normal"), SIZES, repetitions, jobs)


def mean_interval(design: survey.Design) -> dict:
    return {("mean", "skewed"): design.mean("y", interval="skewed")}


def means(repetitions: int, jobs: int) -> None:
    """The means alone, which are quick enough for many more samples."""
    coverage(mean_interval, ("medical costs", "normal"), SIZES, 4 * repetitions, jobs)


def incomes(repetitions: int, jobs: int) -> None:
    coverage(income_intervals, ("wage", "earnings", "house price"), SIZES[1:], repetitions, jobs)


def rate_interval(design: survey.Design) -> dict:
    return {"rate": design.poverty("y")}


def heaps_once(name: str, size: int, seed: int) -> dict:
    rate = paired_sample(name, size, np.random.default_rng([seed, size])).poverty("y")
    hit, is_noted = covers(rate, truth(rate_interval, name)["rate"])[0], "one value" in rate.note[0]
    return {"covers": hit, "noted": is_noted, "misses with no note": not (hit or is_noted)}


def heaps(repetitions: int, jobs: int) -> None:
    """The note on incomes that are heaped near a relative poverty line. The last population had no part in its rule."""
    cases = [(name, size) for name in ("earnings", "wage", "house price", "triglycerides") for size in SIZES[2:]]
    table = {case: percentages(functools.partial(heaps_once, *case), repetitions, jobs) for case in cases}
    show(f"The poverty rate, in {repetitions} samples", pd.DataFrame(table).T, 1)


def model_intervals(design: survey.Design, name: str, family: str) -> dict:
    frame = analysis_study.population(name)
    edges = frame["y"].quantile([0.3, 0.6, 0.85]).to_numpy()
    fit = design.assign(band=lambda d: np.searchsorted(edges, d["y"])).glm("band ~ upper + x", family=family)
    return {
        "slope": fit.contrast(np.eye(len(fit))[1 if family == "ordinal" else -1]),
        "margin": fit.margins("upper"),
        "prediction": fit.predict(frame.iloc[[len(frame) // 2]]),
    }


@functools.cache
def model_truth(name: str, family: str) -> dict:
    census = survey.Design(analysis_study.population(name), weights="w")
    return {what: each.estimate[-1] for what, each in model_intervals(census, name, family).items()}


def models_once(name: str, strata: int, seed: int) -> dict:
    design, record = analysis_study.sample(name, strata, np.random.default_rng([seed, strata])), {}
    for family in ("ordinal", "multinomial"):
        try:
            found = model_intervals(design, name, family)
        except DataError as error:
            if not str(error).startswith("Separation"):
                raise
            found = {}
        record[f"{family}: refused, for separation"] = not found
        for what, each in found.items():
            record[f"{family}: {what} covers, if fitted"] = covers(each, model_truth(name, family)[what])[-1]
    return record


def tests_once(name: str, strata: int, seed: int) -> dict:
    rng = np.random.default_rng([seed, strata])
    design, again = (analysis_study.sample(name, strata, rng) for _ in range(2))
    record = {}
    both = survey.combine({1: design, 2: again}, key="year")
    record["covers: mean of two years"] = covers(
        both.mean("y", df="design"), analysis_study.population(name)["y"].mean()
    )[0]
    record["covers: change between years"] = covers(both.mean("y", by="year").contrast(reference=1), 0)[0]
    pair = design.assign(odd=lambda d: d["idle"] % 2)
    tests = {
        "rank test, two groups": pair.rank_test("y", by="odd").p_value,
        "median test, two groups": pair.rank_test("y", by="odd", scores="median").p_value,
        "rank test, four groups": design.rank_test("y", by="idle").p_value,
        "rank test, four groups, adjusted": design.rank_test("y", by="idle", adjusted=True).p_value,
        "first table, four means": design.describe("y", by="idle", test=True).to_pandas()["p_value"][0],
    }
    return record | {f"rejects: {what}": p_value < 0.05 for what, p_value in tests.items()}


def by_population(function, repetitions: int, jobs: int) -> None:
    cases = [(name, strata) for name in analysis_study.COVARIATES for strata in (15, 50)]
    table = {case: percentages(functools.partial(function, *case), repetitions, jobs) for case in cases}
    show(f"95% intervals and 5% tests, by population and strata, in {repetitions} samples", pd.DataFrame(table), 1)


def models(repetitions: int, jobs: int) -> None:
    by_population(models_once, repetitions, jobs)


def tests(repetitions: int, jobs: int) -> None:
    by_population(tests_once, repetitions, jobs)


def main() -> None:
    run_parts(__doc__, 500, [skewed, means, incomes, heaps, models, tests])


if __name__ == "__main__":
    launch(__spec__)
