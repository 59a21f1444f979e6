"""Integration on real populations, with simulated selection, so that the truth is known.

A survey has 800 rows and the sample 3,000, unless a part says otherwise. Each unit of a data set stands for many, so
both are drawn with replacement. The estimands are the mean and seven quantiles, with 95% intervals.

real       five populations under three selections, every method
held_out   three populations that played no part in tuning
paper      the same table for Flood and Mostafa's ξ1 to ξ4
variants   wages with a clustered survey, a census, its margins, a large sample, and other estimands
small      wages with 300 or 500 rows in the sample
tilts      selection on the outcome, with no tilt and with the true one
strong     stronger tilts, and how often they are warned of
flags      how often a benchmark is flagged
georgia    a real opt-in panel with census cells, beside the election's result
"""

import dataclasses
import functools
import warnings

import numpy as np
import pandas as pd

from benchmarks import integration_study, populations
from benchmarks.common import covers, lacks_a_limit, launch, reference, repeat, run_parts, show
from surveymiss import DataError, survey

PERCENTILES = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
SELECTIONS = ("logistic", "step", "bend")
OTHERS = ("residual", "ipw", "doubly_robust", "plugin", "naive")
UNITS_PER_ROW = 1000


@functools.cache
def load(name: str) -> populations.RealPopulation:
    """With text as categories, which spares each of thousands of fits the sorting of it."""
    population = populations.load(name)
    text = [column for column, dtype in population.data.dtypes.items() if dtype.kind not in "iuf"]
    return dataclasses.replace(population, data=population.data.astype(dict.fromkeys(text, "category")))


def truth_of(y) -> np.ndarray:
    return np.append(np.mean(y), np.quantile(y, PERCENTILES, method="inverted_cdf"))


def simple_survey(data: pd.DataFrame, rng, size: int = 800) -> survey.Design:
    rows = data.take(rng.integers(len(data), size=size))
    return survey.Design(rows.assign(w=UNITS_PER_ROW * len(data) / size), weights="w")


def volunteers(data: pd.DataFrame, chances: np.ndarray, rng, size: int = 3000) -> pd.DataFrame:
    return data.take(rng.choice(len(data), size, p=chances / chances.sum()))


def scored(calls, truth: np.ndarray) -> np.ndarray:
    """Rows for the error, a hit, a NaN limit and a note. A result that is refused is NaN throughout."""
    found, start = np.full((4, len(truth)), np.nan), 0
    try:
        for call in calls:
            result = call()
            own = slice(start, start := start + len(result))
            notes = [bool(note) for note in result.note]
            found[:, own] = result.estimate - truth[own], covers(result, truth[own]), lacks_a_limit(result), notes
    except DataError:
        pass
    return found


def mean_and_quantiles(formula, design, sample, truth, call=lambda seed: {}, seed=0, **options) -> np.ndarray:
    fit = functools.cache(lambda: survey.integrate(formula, design, sample, **options))
    return scored([lambda: fit().mean(**call(seed)), lambda: fit().quantile(PERCENTILES, **call(seed))], truth)


def summary(results: list[np.ndarray], direct_errors: np.ndarray) -> dict[str, float]:
    errors, hits, open_ended, notes = np.array(results).transpose(1, 0, 2)
    given = ~np.isnan(hits)
    with np.errstate(all="ignore"):
        coverage = 100 * np.nansum(hits, axis=0) / given.sum(axis=0)
        ratios = np.sqrt(np.nansum(errors**2, axis=0) / given.sum(axis=0) / np.mean(direct_errors**2, axis=0))
    # On a heap, both estimates can be exact in every repetition.
    ratios = np.where(np.isnan(ratios) & given.any(axis=0), 1, ratios)
    return {
        "mean covered": coverage[0],
        "worst quantile": coverage[1:].min(),
        "RMSE ratio": np.nanmedian(ratios) if given.any() else np.nan,
        "NaN limits": 100 * np.nansum(open_ended) / max(given.sum(), 1),
        "noted": 100 * np.nansum(notes) / max(given.sum(), 1),
        "refused": 100 * (1 - given.mean()),
        "repetitions": len(results),
    }


def drawn(name: str, selection: str, seed: int):
    """The formula, the survey, the sample and the truth."""
    if name.startswith("ξ"):
        model = int(name[1])
        return *integration_study.draw(model, True, 3000, seed), _truth(name)
    population, rng = load(name), np.random.default_rng([SELECTIONS.index(selection), seed])
    design = simple_survey(population.data, rng)
    return population.formula, design, volunteers(population.data, population.propensity(selection), rng), _truth(name)


@functools.cache
def _truth(name: str) -> np.ndarray:
    if name.startswith("ξ"):
        return truth_of(integration_study.population(int(name[1]))["y"])
    return truth_of(load(name).data[load(name).outcome])


def once(name: str, selection: str, methods: tuple[str, ...], seed: int):
    formula, design, sample, truth = drawn(name, selection, seed)
    direct = truth_of(design.data[formula.split()[0]]) - truth
    return direct, [mean_and_quantiles(formula, design, sample, truth, method=method) for method in methods]


def cell(name: str, selection: str, methods: tuple[str, ...], repetitions: int, jobs: int = 1) -> pd.DataFrame:
    direct, results = zip(*repeat(functools.partial(once, name, selection, methods), repetitions, jobs), strict=True)
    rows = {method: summary([own[i] for own in results], np.array(direct)) for i, method in enumerate(methods)}
    return pd.DataFrame(rows).T


def side_by_side(names, selections, repetitions: int, jobs: int) -> None:
    """The other methods get a fifth of the repetitions, which is ample to show where they fail."""
    for name in names:
        tables = {
            selection: pd.concat(
                [
                    cell(name, selection, ("balanced",), repetitions, jobs),
                    cell(name, selection, OTHERS, repetitions // 5, jobs),
                ]
            )
            for selection in selections
        }
        show(name, pd.concat(tables))


def real(repetitions: int, jobs: int) -> None:
    side_by_side(populations.TUNED_ON, SELECTIONS, repetitions, jobs)


def held_out(repetitions: int, jobs: int) -> None:
    side_by_side(populations.HELD_OUT, SELECTIONS, repetitions, jobs)


def paper(repetitions: int, jobs: int) -> None:
    side_by_side(["ξ1", "ξ2", "ξ3", "ξ4"], ["step"], repetitions, jobs)


@functools.cache
def _neighbourhoods() -> pd.DataFrame:
    """The wage data in clusters of 30 that are alike in region and, loosely, in schooling."""
    data = load("wage").data
    likeness = data["education"] + np.random.default_rng(0).normal(scale=6, size=len(data))
    ordered = data.assign(likeness=likeness).sort_values(["region", "likeness"])
    return ordered.assign(cluster=ordered.groupby("region", observed=True).cumcount() // 30)


def clustered_survey(rng) -> survey.Design:
    """Ten clusters from each region, drawn with replacement and with chances that differ threefold."""
    parts = []
    for _, region in _neighbourhoods().groupby("region", observed=True):
        sizes = 1 + 2 * (np.arange(region["cluster"].max() + 1) % 3 == 0)
        chances = sizes / sizes.sum()
        for psu, cluster in enumerate(rng.choice(len(sizes), 10, p=chances)):
            parts.append(region[region["cluster"] == cluster].assign(psu=psu, w=UNITS_PER_ROW / 10 / chances[cluster]))
    return survey.Design(pd.concat(parts), weights="w", strata="region", clusters="psu")


@functools.cache
def census(margins: bool) -> survey.Population:
    population = load("wage")
    data, covariates = population.data, list(population.covariates)
    if not margins:
        cells = (UNITS_PER_ROW * data.value_counts(covariates)).reset_index()
        return survey.Population(cells, counts="count")
    counts = {name: UNITS_PER_ROW * data[name].value_counts() for name in covariates[2:]}
    return survey.Population.from_margins(counts, means=data[covariates[:2]].mean().to_dict())


VARIANTS = {
    "clustered survey": {"reference": clustered_survey},
    "census cells": {"reference": lambda rng: census(False)},
    "margins and means": {"reference": lambda rng: census(True)},
    "100,000 rows": {"size": 100_000, "share": 0.4},
    "bootstrap": {"call": lambda seed: {"variance": "bootstrap", "replicates": 50, "rng": seed}, "share": 0.4},
}


def variant_once(variant: dict, selection: str, seed: int):
    population, rng = load("wage"), np.random.default_rng([3, seed])
    design = simple_survey(population.data, rng)
    direct = truth_of(design.data["wage"]) - _truth("wage")
    design = variant["reference"](rng) if "reference" in variant else design
    sample = volunteers(population.data, population.propensity(selection), rng, variant.get("size", 3000))
    options = {"call": variant["call"], "seed": seed} if "call" in variant else {}
    return direct, mean_and_quantiles(population.formula, design, sample, _truth("wage"), method="balanced", **options)


def estimands_once(seed: int) -> dict[str, float]:
    formula, design, sample, truth = drawn("wage", "bend", seed)
    data, fit = load("wage").data, survey.integrate(formula, design, sample, method="balanced")
    banded = [frame.assign(band=np.digitize(frame["wage"], [250, 500, 1000])) for frame in (data, sample)]
    bands = survey.integrate(formula.replace("wage", "C(band)"), design, banded[1], method="balanced")
    results = {
        "total": (fit.total(), UNITS_PER_ROW * data["wage"].sum()),
        "means by region": (fit.mean(by="region"), data.groupby("region", observed=True)["wage"].mean().to_numpy()),
        "totals by region": (
            fit.total(by="region"),
            UNITS_PER_ROW * data.groupby("region", observed=True)["wage"].sum().to_numpy(),
        ),
        "medians by ethnicity": (
            fit.quantile(0.5, by="ethnicity"),
            data.groupby("ethnicity", observed=True)["wage"].median().to_numpy(),
        ),
        "CDF": (fit.cdf(truth[1:]), np.array([np.mean(data["wage"] <= at) for at in truth[1:]])),
        "proportions": (bands.proportion(), np.bincount(banded[0]["band"]) / len(data)),
        "to_design, mean": (fit.to_design(replicates=30, rng=seed).mean("wage", df="design"), truth[0]),
    }
    return {name: covers(*pair) for name, pair in results.items()}


def small(repetitions: int, jobs: int) -> None:
    rows = {}
    for size in (500, 300):
        for selection in SELECTIONS:
            once = functools.partial(variant_once, {"size": size}, selection)
            direct, results = zip(*repeat(once, repetitions, jobs), strict=True)
            rows[size, selection] = summary(results, np.array(direct))
    show("Wages, balanced, with few rows in the sample", pd.DataFrame(rows).T)


def variants(repetitions: int, jobs: int) -> None:
    rows = {}
    for name, variant in VARIANTS.items():
        for selection in ["bend"] if "share" in variant else SELECTIONS:
            count = int(repetitions * variant.get("share", 1))
            direct, results = zip(
                *repeat(functools.partial(variant_once, variant, selection), count, jobs), strict=True
            )
            rows[name, selection] = summary(results, np.array(direct))
    show("Wages, balanced. The RMSE is set against a simple survey's.", pd.DataFrame(rows).T)
    results = repeat(estimands_once, 2 * repetitions // 5, jobs)
    coverage = {name: 100 * np.mean([own[name] for own in results], axis=0) for name in results[0]}
    table = {name: {"lowest": own.min(), "highest": own.max()} for name, own in coverage.items()}
    show(f"Wages under the bend, balanced: coverage in {len(results)} repetitions", pd.DataFrame(table).T, 1)


def selected_on_outcome(name: str, per_sd: float, seed: int):
    """Each SD of the outcome multiplies the chance of volunteering by exp(−per_sd)."""
    population, rng = load(name), np.random.default_rng([4, seed])
    y = population.data[population.outcome].to_numpy()
    tilt, design = per_sd / y.std(), simple_survey(population.data, rng)
    chances = population.propensity("logistic") * np.exp(-tilt * (y - y.mean()))
    return design, volunteers(population.data, chances, rng), tilt


def tilted_once(name: str, per_sd: float, seed: int):
    population, (design, sample, tilt) = load(name), selected_on_outcome(name, per_sd, seed)
    direct = truth_of(design.data[population.outcome]) - _truth(name)
    run = functools.partial(mean_and_quantiles, population.formula, design, sample, _truth(name))
    return direct, [run(method="balanced"), run(method="balanced", tilt=tilt)]


def tilts(repetitions: int, jobs: int) -> None:
    for per_sd in (0.25, 0.5):
        rows = {}
        for name in populations.TUNED_ON:
            pairs = repeat(functools.partial(tilted_once, name, per_sd), repetitions, jobs)
            direct, results = zip(*pairs, strict=True)
            for index, label in enumerate(["no tilt", "true tilt"]):
                rows[name, label] = summary([own[index] for own in results], np.array(direct))
        title = f"Each SD of the outcome multiplies the chance of volunteering by {np.exp(-per_sd):.2f}"
        show(title, pd.DataFrame(rows).T)


def strong_once(name: str, per_sd: float, seed: int) -> tuple[bool, bool]:
    design, sample, tilt = selected_on_outcome(name, per_sd, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mean = survey.integrate(load(name).formula, design, sample, method="balanced", tilt=tilt).mean()
    return covers(mean, _truth(name)[0])[0], any("too narrow" in str(each.message) for each in caught)


def strong(repetitions: int, jobs: int) -> None:
    rows, count = {}, repetitions // 5
    for name in populations.TUNED_ON:
        for per_sd in (-0.25, 0.1, 0.25, 0.5, 1):
            covered, warned = np.array(repeat(functools.partial(strong_once, name, per_sd), count, jobs)).T
            rows[name, per_sd] = {
                "mean covered": 100 * covered.mean(),
                "warned": 100 * warned.mean(),
                "missed in silence": 100 * np.mean(~covered & ~warned),
            }
    show(f"The true tilt, by its size for each SD; {count} repetitions", pd.DataFrame(rows).T, 0)


def flagged_once(name: str, selection: str, seed: int) -> float:
    """The outcome serves as the benchmark, since selection ignores it given the covariates."""
    formula, design, sample, _ = drawn(name, selection, seed)
    outcome, covariates = formula.split(" ~ ")
    noise = np.random.default_rng(seed).normal(size=len(sample))
    fit = survey.integrate(f"noise ~ {covariates}", design, sample.assign(noise=noise), method="balanced")
    return fit.check_benchmarks(outcome).to_pandas()["flagged"].mean()


def flags(repetitions: int, jobs: int) -> None:
    count = 2 * repetitions // 5
    rates = {
        name: 100 * np.mean(repeat(functools.partial(flagged_once, name, "bend"), count, jobs))
        for name in populations.TUNED_ON
    }
    show(
        f"Percentage of benchmarks flagged at 5% under the bend, {count} repetitions", pd.Series(rates).to_frame().T, 1
    )


def georgia(repetitions: int, jobs: int) -> None:
    panel, cells = reference("cces2016_georgia.csv"), reference("acs2016_georgia_cells.csv")
    voters = panel[panel["voted_pres_party"].isin(["Democratic", "Republican"])]
    result = reference("election2016_georgia.csv").set_index("cd")["clinton_vote_2pty"]
    adults, rows = survey.Population(cells, counts="count"), {}
    for method, options in {"naive": {}, "residual": {"model": "logistic"}, "balanced": {}}.items():
        for covariates in ("female + educ + age", "female + educ + age + cd"):
            fit = survey.integrate(f"response ~ {covariates}", adults, voters, method=method, **options)
            state, districts = fit.mean(), fit.mean(by="cd")
            rows[method, covariates] = {
                "state": 100 * state.estimate[0],
                "se": 100 * state.se[0],
                "districts' RMSE": 100 * np.sqrt(np.mean((districts.estimate - result) ** 2)),
                "districts covered": covers(districts, result.to_numpy()).sum(),
            }
    show(f"Clinton's share of the two-party vote among {len(voters):,} panellists; it was 47.3", pd.DataFrame(rows).T)
    shares = fit.proportion(by="cd").to_pandas().query("response == 1").set_index("cd")
    show("By district, balanced", 100 * shares[["estimate", "lower", "upper"]].assign(result=result).T, 0)


def main() -> None:
    run_parts(__doc__, 500, [real, held_out, paper, variants, small, tilts, strong, flags, georgia])


if __name__ == "__main__":
    launch(__spec__)
