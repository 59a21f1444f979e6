"""One set of weights for several outcomes: coverage, and what balancing gains over raking.

outcomes     volunteers from real populations, balanced to a survey of 800
direct       for comparison, that survey with the outcomes measured in it
raking       the same volunteers, balanced to a census or raked to its margins
clustered    schools in sampled districts, with base weights, balanced to a survey
polls        polls drawn from the 2018 Cooperative Congressional Election Study, some with refusals
nonresponse  a stratified sample or a census of schools, adjusted for nonresponse and raked
"""

import functools

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import integration_real, integration_samples, populations
from benchmarks.common import covers, launch, repeat, run_parts, show
from benchmarks.integration_samples import FIVE, NINE, kish, scored, summary
from surveymiss import DataError, datasets, survey

VOLUNTEERS = 1500
# Each population's own outcome, and two more. The last population played no part in choosing any constant.
OUTCOMES = {
    "api00": ["api00", "api99", "awards"],
    "visits": ["visits", "hospital", "income"],
    "triglycerides": ["triglycerides", "total_chol", "pulse"],
    "price": ["price", "x", "table"],
    "house price": ["Sale_Price", "Total_Bsmt_SF", "TotRms_AbvGrd"],
}
ESTIMATES = ["first mean", "second mean", "third mean", "median", "slope"]


@functools.cache
def population_of(name: str) -> pd.DataFrame:
    known, whole = integration_real.load(name), populations._SOURCES[name][0]()
    others = whole.dropna(subset=list(known.data)).reset_index(drop=True)[OUTCOMES[name][1:]]
    return known.data.join(others.assign(awards=others["awards"] == "Yes") if name == "api00" else others)


def estimates(design: survey.Design, outcomes: list[str]) -> list:
    """Three means, the first outcome's median, and its slope on the second."""
    slope = design.glm(f"{outcomes[0]} ~ {outcomes[1]}")
    return [design.mean(outcomes, df="design"), design.quantile(outcomes[0], 0.5), slope]


@functools.cache
def truths(name: str) -> np.ndarray:
    first, second, third = population_of(name)[OUTCOMES[name]].to_numpy(float).T
    median = np.quantile(first, 0.5, method="inverted_cdf")
    return np.array([first.mean(), second.mean(), third.mean(), median, np.polyfit(second, first, 1)[0]])


def hits(design: survey.Design, name: str) -> np.ndarray:
    (means, median, slope), truth = estimates(design, OUTCOMES[name]), truths(name)
    return np.concatenate([covers(means, truth[:3]), covers(median, truth[3]), covers(slope, truth[4])[1:]])


def volunteers(name: str, selection: str, rng) -> pd.DataFrame:
    chances = integration_real.load(name).propensity(selection)
    return integration_real.volunteers(population_of(name), chances, rng, VOLUNTEERS)


def formula_of(name: str) -> str:
    return f"~ {' + '.join(integration_real.load(name).covariates)}"


def outcomes_once(name: str, seed: int) -> np.ndarray:
    rng = np.random.default_rng([1, seed])
    reference = integration_real.simple_survey(population_of(name), rng)
    try:
        return hits(
            survey.Design(volunteers(name, "bend", rng)).balance(formula_of(name), reference, missing="level"), name
        )
    except DataError:
        return np.full(len(ESTIMATES), np.nan)


def coverage(results: list[np.ndarray]) -> dict[str, float]:
    found = np.array(results, dtype=float)
    return dict(zip(ESTIMATES, 100 * np.nanmean(found, axis=0), strict=True)) | {"refused": np.isnan(found[:, 0]).sum()}


def outcomes(repetitions: int, jobs: int) -> None:
    rows = {name: coverage(repeat(functools.partial(outcomes_once, name), repetitions, jobs)) for name in OUTCOMES}
    show("Coverage with one set of weights", pd.DataFrame(rows).T, 1)


def direct_once(name: str, seed: int) -> np.ndarray:
    return hits(integration_real.simple_survey(population_of(name), np.random.default_rng([1, seed])), name)


def direct(repetitions: int, jobs: int) -> None:
    rows = {name: coverage(repeat(functools.partial(direct_once, name), repetitions, jobs)) for name in OUTCOMES}
    show("Coverage in a simple random sample of 800", pd.DataFrame(rows).T, 1)


@functools.cache
def banded(name: str) -> tuple[pd.DataFrame, dict, survey.Population]:
    """Raking needs categories, so each number is cut at its quartiles."""
    data, names = population_of(name), integration_real.load(name).covariates
    bands = {
        f"{each}_band": pd.qcut(data[each], 4, labels=False, duplicates="drop")
        if data[each].nunique() > 10
        else data[each]
        for each in names
    }
    cells = data.groupby(list(names), observed=True).size().reset_index(name="n")
    return (
        data.assign(**bands),
        {band: own.value_counts() for band, own in bands.items()},
        survey.Population(cells, counts="n"),
    )


def raking_once(name: str, selection: str, seed: int) -> list:
    (data, margins, census), rng = banded(name), np.random.default_rng([2, seed])
    chances = integration_real.load(name).propensity(selection)
    design = survey.Design(integration_real.volunteers(data, chances, rng, VOLUNTEERS))
    try:
        both = design.balance(formula_of(name), census), design.rake(margins)
    except DataError:
        return []
    return [(*scored(each.mean(OUTCOMES[name][0]), truths(name)[0]), kish(each.weights())) for each in both]


def raking(repetitions: int, jobs: int) -> None:
    rows = {}
    for name in ("api00", "triglycerides", "price"):
        for selection in ("logistic", "bend"):
            results = list(filter(None, repeat(functools.partial(raking_once, name, selection), repetitions, jobs)))
            for method, own in zip(("balanced", "raked"), zip(*results, strict=True), strict=True):
                rows[name, selection, method] = summary(own, "effective size") | {"samples": len(own)}
    show("Balancing and raking to a census", pd.DataFrame(rows).T)


@functools.cache
def districts() -> list[np.ndarray]:
    return list(datasets.api().groupby("dnum").indices.values())


def clustered_once(is_declared: bool, seed: int) -> np.ndarray:
    """100 districts are drawn by the root of their size. In each, up to 20 schools are asked, and the rich answer."""
    data, members, rng = population_of("api00"), districts(), np.random.default_rng([3, seed])
    sizes = np.array([len(own) for own in members])
    chances = np.sqrt(sizes) / np.sqrt(sizes).sum()
    drawn = rng.choice(len(members), 100, p=chances)
    asked = np.minimum(sizes, 20)[drawn]
    sample = data.take(np.concatenate([rng.permutation(members[district])[:20] for district in drawn]))
    sample = sample.assign(psu=np.repeat(range(100), asked), w=np.repeat(sizes[drawn] / chances[drawn] / asked, asked))
    sample = sample[rng.random(len(sample)) < special.expit(2 - sample["meals"] / 40)]
    design = survey.Design(sample, weights="w", clusters="psu" if is_declared else None)
    return hits(design.balance(formula_of("api00"), integration_real.simple_survey(data, rng)), "api00")


def clustered(repetitions: int, jobs: int) -> None:
    cases = {"clusters declared": True, "clusters ignored": False}
    rows = {
        name: coverage(repeat(functools.partial(clustered_once, own), repetitions, jobs)) for name, own in cases.items()
    }
    show("Coverage with a clustered sample", pd.DataFrame(rows).T, 1)


def poll_once(size: int, covariates: tuple[str, ...], seed: int) -> list:
    data, design = integration_samples.electorate()[0], survey.Design(integration_samples.poll(size, seed))
    census, margins = (integration_samples.census(covariates, margins) for margins in (False, True))
    both = (design.balance(f"~ {' + '.join(covariates)}", reference) for reference in (census, margins))
    return [(*scored(each.mean("y"), data["y"].mean()), kish(each.weights())) for each in both]


def refusal_once(missing: str, seed: int):
    """A tenth give no age, and a fifth of the men no education."""
    sample, rng = integration_samples.poll(1000, seed), np.random.default_rng([4, seed])
    refuses = (rng.random(1000) < 0.2) & (sample["sex"] == "M")
    sample = sample.assign(age=sample["age"].mask(rng.random(1000) < 0.1), educ=sample["educ"].mask(refuses))
    census = integration_samples.census(FIVE, False)
    design = survey.Design(sample).balance(f"~ {' + '.join(FIVE)}", census, missing=missing)
    return *scored(design.mean("y"), integration_samples.electorate()[0]["y"].mean()), kish(design.weights())


def polls(repetitions: int, jobs: int) -> None:
    rows = {}
    for covariates, size in [(FIVE, 300), (FIVE, 1500), (NINE, 300), (NINE, 1000)]:
        results = repeat(functools.partial(poll_once, size, covariates), repetitions, jobs)
        for method, own in zip(("census", "margins"), zip(*results, strict=True), strict=True):
            rows[len(covariates), size, method] = summary(own, "effective size")
    for missing in ("level", "impute"):
        results = repeat(functools.partial(refusal_once, missing), repetitions, jobs)
        rows[len(FIVE), 1000, f"refusals: {missing}"] = summary(results, "effective size")
    show("Polls, by covariates and rows", pd.DataFrame(rows).T, 4)


def nonresponse_once(fraction: float, seed: int) -> list:
    data, rng = datasets.api()[["api00", "stype", "meals", "awards"]], np.random.default_rng([5, seed])
    sample = data.assign(N=data.groupby("stype", observed=True)["api00"].transform("size"))
    sample = sample.groupby("stype", observed=True).sample(frac=fraction, random_state=rng)
    sample["responded"] = rng.random(len(sample)) < special.expit(1.5 - sample["meals"] / 40 - (sample["stype"] == "H"))
    adjusted = survey.Design(sample, strata="stype", fpc="N").adjust_nonresponse("responded", "~ meals + stype")
    raked = adjusted.rake({name: data[name].value_counts() for name in ("stype", "awards")}, bounds=(0.5, 2))
    # The tempting substitute takes the adjusted weights as if they were the design's.
    fixed = survey.Design(sample.assign(w=adjusted.weights())[sample["responded"]], weights="w", strata="stype")
    return [scored(each.mean("api00"), data["api00"].mean()) for each in (adjusted, raked, fixed)]


def nonresponse(repetitions: int, jobs: int) -> None:
    rows = {}
    for fraction in (0.05, 1):
        results = repeat(functools.partial(nonresponse_once, fraction), repetitions, jobs)
        for name, own in zip(("adjusted", "then raked", "weights as fixed"), zip(*results, strict=True), strict=True):
            rows[fraction, name] = summary(own)
    show("Nonresponse, by sampling fraction", pd.DataFrame(rows).T)


def main() -> None:
    run_parts(__doc__, 300, [outcomes, direct, raking, clustered, polls, nonresponse])


if __name__ == "__main__":
    launch(__spec__)
