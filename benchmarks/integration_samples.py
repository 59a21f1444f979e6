"""Integration of polls, clustered samples, registers and respondents who refuse a covariate; and its tuning rules.

polls      polls drawn from the 2018 Cooperative Congressional Election Study, balanced and raked
clustered  schools that volunteer by district, with base weights
register   a register of 70 to 95% of the schools
refusals   a poll in which some give no age or no education
rules      each rule of the variance and of the weights, with it and without it
"""

import contextlib
import functools
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import integration_real, integration_study
from benchmarks.common import covers, launch, reference, repeat, run_parts, show
from surveymiss import datasets, survey
from surveymiss._models import basis
from surveymiss.survey._integration.methods import doubly_robust, weighting

FIVE = ("sex", "age", "eth", "educ", "region")
NINE = (*FIVE, "lean", "first", "second", "third")
FORMULA = "api00 ~ stype + meals + ell"
MODELLED = "y ~ stype + meals + ell"


def scored(result, truth) -> tuple[float, float, float]:
    return result.estimate[0] - truth, result.se[0], covers(result, truth)[0]


def summary(results, *others: str) -> dict[str, float]:
    errors, ses, hits, *rest = np.array(results, dtype=float).T
    figures = {"bias": errors.mean(), "SD": errors.std(), "SE": np.sqrt(np.mean(ses**2))}
    figures |= {"SE/SD": figures["SE"] / figures["SD"], "covered": 100 * hits.mean()}
    return figures | {name: own.mean() for name, own in zip(others, rest, strict=True)}


def kish(weights: np.ndarray) -> float:
    return weights.sum() ** 2 / (weights @ weights)


@functools.cache
def electorate() -> tuple[pd.DataFrame, np.ndarray]:
    """The population, with three more covariates of pure noise, and each person's chance of being polled."""
    data, rng = reference("cces2018_abortion.csv"), np.random.default_rng(0)
    by_age = data["age"].map(dict(zip(sorted(data["age"].unique()), [0.5, 1, 2, 4, 6, 8], strict=True)))
    chances = 5 * data["repvote"] + 20 * (data["sex"] == "M") + 1.05 * (data["eth"] == "White") + by_age
    data["lean"] = pd.qcut(data["repvote"], 3, labels=["blue", "purple", "red"])
    data = data.assign(**{name: rng.choice(list("abc"), len(data)) for name in NINE[-3:]})
    return data[["y", *NINE]].astype(dict.fromkeys(NINE, "category")), (chances / chances.sum()).to_numpy()


@functools.cache
def census(covariates: tuple[str, ...], margins: bool) -> survey.Population:
    data = electorate()[0]
    if margins:
        return survey.Population.from_margins({name: data[name].value_counts() for name in covariates})
    return survey.Population(data.groupby(list(covariates), observed=True).size().reset_index(name="n"), counts="n")


def poll(size: int, seed: int) -> pd.DataFrame:
    data, chances = electorate()
    return data.take(np.random.default_rng([size, seed]).choice(len(data), size, replace=False, p=chances))


def poll_once(size: int, covariates: tuple[str, ...], margins: bool, seed: int):
    formula = f"y ~ {' + '.join(covariates)}"
    fit = survey.integrate(formula, census(covariates, margins), poll(size, seed), method="balanced")
    return *scored(fit.mean(), electorate()[0]["y"].mean()), kish(fit.weights())


def polls(repetitions: int, jobs: int) -> None:
    rows = {}
    for covariates, size in [(FIVE, 300), (FIVE, 1500), (NINE, 1000)]:
        for name, margins in {"balanced": False, "raked": True}.items():
            # Raking is here for its effective size, which few repetitions give.
            count = max(repetitions // 10, 2) if margins else repetitions
            results = repeat(functools.partial(poll_once, size, covariates, margins), count, jobs)
            rows[len(covariates), size, name] = summary(results, "effective size")
    show("Polls, by covariates and rows", pd.DataFrame(rows).T, 4)


@functools.cache
def _simulated_census() -> tuple[pd.DataFrame, survey.Population]:
    people = pd.DataFrame(np.random.default_rng(0).integers(3, size=(2000, 9)), columns=list(NINE))
    people = people.astype(str).astype("category")
    return people, survey.Population(people.assign(n=1e3), counts="n")


def simulated_poll_once(seed: int):
    """Nine covariates of three levels, and an outcome of pure noise: a small run that needs no data."""
    (people, population), rng = _simulated_census(), np.random.default_rng(seed)
    sample = people.take(rng.integers(len(people), size=600)).assign(y=rng.normal(size=600))
    fit = survey.integrate(f"y ~ {' + '.join(NINE)}", population, sample, method="balanced")
    return *scored(fit.mean(), 0), kish(fit.weights())


@functools.cache
def schools() -> tuple[pd.DataFrame, survey.Population]:
    """The outcome y is the score's linear fit, plus the true residuals in another order: a right model."""
    data = datasets.api()[["api00", "stype", "meals", "ell", "dnum"]]
    x = np.column_stack([pd.get_dummies(data["stype"]), data[["meals", "ell"]]]).astype(float)
    fitted = x @ np.linalg.lstsq(x, data["api00"])[0]
    data = data.assign(y=fitted + np.random.default_rng(0).permutation(data["api00"] - fitted))
    return data, survey.Population(data.value_counts(["stype", "meals", "ell"]).reset_index(), counts="count")


@functools.cache
def _districts() -> tuple[list[np.ndarray], np.ndarray]:
    rows = list(schools()[0].groupby("dnum").indices.values())
    sizes = np.sqrt([len(own) for own in rows])
    return rows, sizes / sizes.sum()


def clustered_once(method: str, seed: int, declared: bool = True):
    """Sixty districts are drawn by the root of their size. In each, up to 20 schools are asked, and the rich answer."""
    (data, population), (members, chances), rng = schools(), _districts(), np.random.default_rng([5, seed])
    districts = rng.choice(len(members), 60, p=chances)
    asked = [rng.permutation(members[district])[:20] for district in districts]
    weights = [len(members[d]) / len(own) / chances[d] for d, own in zip(districts, asked, strict=True)]
    sizes = list(map(len, asked))
    sample = data.take(np.concatenate(asked)).assign(psu=np.repeat(range(60), sizes), w=np.repeat(weights, sizes))
    sample = sample[rng.random(len(sample)) < special.expit(2 - sample["meals"] / 40)]
    given = survey.Design(sample, weights="w", clusters="psu") if declared else sample
    return scored(survey.integrate(FORMULA, population, given, method=method).mean(), data["api00"].mean())


def clustered(repetitions: int, jobs: int) -> None:
    rows = {}
    for method, declared in [
        ("balanced", False),
        *((name, True) for name in ("balanced", "residual", "ipw", "doubly_robust")),
    ]:
        once = functools.partial(clustered_once, method, declared=declared)
        rows[method, "design" if declared else "frame"] = summary(repeat(once, repetitions, jobs))
    show("Schools in 60 districts", pd.DataFrame(rows).T)


def register_once(method: str, seed: int, fpc: bool = True):
    (data, population), rng = schools(), np.random.default_rng([6, seed])
    sample = data[rng.random(len(data)) < 0.95 - 0.25 * data["meals"] / 100]
    formula, outcome = (FORMULA, "api00") if method == "balanced" else (MODELLED, "y")
    return scored(survey.integrate(formula, population, sample, method=method, fpc=fpc).mean(), data[outcome].mean())


def register(repetitions: int, jobs: int) -> None:
    rows = {
        (method, fpc): summary(repeat(functools.partial(register_once, method, fpc=fpc), repetitions, jobs))
        for method, fpc in [("balanced", True), ("balanced", False), ("plugin", True)]
    }
    show("A register, with and without the correction", pd.DataFrame(rows).T)


def refusal_once(rule: str, seed: int):
    """A tenth give no age. Education is refused by 5% of those who say no, and by 25% of those who say yes."""
    sample, rng = poll(1000, seed), np.random.default_rng([7, seed])
    sample = sample.assign(
        age=sample["age"].mask(rng.random(1000) < 0.1),
        educ=sample["educ"].mask(rng.random(1000) < 0.05 + 0.2 * sample["y"]),
    )
    fit = survey.integrate(f"y ~ {' + '.join(FIVE)}", census(FIVE, False), sample, method="balanced", missing=rule)
    return scored(fit.mean(), electorate()[0]["y"].mean())


def refusals(repetitions: int, jobs: int) -> None:
    rows = {
        rule: summary(repeat(functools.partial(refusal_once, rule), repetitions, jobs))
        for rule in ("omit", "level", "impute")
    }
    show("Polls of 1,000 with refusals", pd.DataFrame(rows).T, 4)


def _without_allowance(index: int):
    thin_tails = weighting.Weighting.thin_tails

    def without(self, targets, estimate, widen=False):
        cautions = thin_tails(self, targets, estimate, widen)
        return [own for position, own in enumerate(cautions) if position != index]

    return mock.patch.object(weighting.Weighting, "thin_tails", without)


def unreached_once(seed: int):
    formula, design, sample, _ = integration_real.drawn("price", "logistic", seed)
    prices = integration_real.load("price").data["price"]
    point, sample = prices.quantile(0.98), sample[sample["carat"] < 2]
    return scored(survey.integrate(formula, design, sample, method="balanced").cdf(point), np.mean(prices <= point))


def rare_once(seed: int):
    (data, population), rng = schools(), np.random.default_rng([8, seed])
    point, sample = data["api00"].quantile(0.99), data.take(rng.integers(len(data), size=200))
    fit = survey.integrate("api00 ~ stype", population, sample, method="balanced")
    return scored(fit.cdf(point), np.mean(data["api00"] <= point))


def mostly_sampled_once(seed: int):
    frame, design, sample = integration_study.mostly_sampled(seed)
    return scored(survey.integrate("y ~ x", design, sample, method="doubly_robust").mean(), frame["y"].mean())


# The case, and what takes the rule away.
RULES = {
    "unreached tail": (unreached_once, lambda: _without_allowance(0)),
    "few rows in a tail": (rare_once, lambda: _without_allowance(1)),
    "Kim and Haziza": (
        mostly_sampled_once,
        lambda: mock.patch.object(doubly_robust.UnsampledVariance, "is_needed", return_value=False),
    ),
    "ridge of products": (
        lambda seed: poll_once(1000, NINE, False, seed)[:3],
        lambda: mock.patch.object(basis, "_ROWS_PER_PRODUCT", 0),
    ),
}


def rule_once(name: str, applied: bool, seed: int):
    once, removal = RULES[name]
    with contextlib.nullcontext() if applied else removal():
        return once(seed)


def rules(repetitions: int, jobs: int) -> None:
    rows = {
        (name, "with" if applied else "without"): summary(
            repeat(functools.partial(rule_once, name, applied), repetitions, jobs)
        )
        for name in RULES
        for applied in (True, False)
        # The polls have that row already.
        if not (applied and name == "ridge of products")
    }
    show("Each rule, with and without", pd.DataFrame(rows).T, 4)


def main() -> None:
    run_parts(__doc__, 300, [polls, clustered, register, rules, refusals])


if __name__ == "__main__":
    launch(__spec__)
