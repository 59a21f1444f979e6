"""Coverage and size of the survival analyses: in a clustered survey, with gaps, and after informative dropout."""

import functools

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import covers, launch, repeat, run_parts, show
from surveymiss import survey, survival

STRATA, CLUSTERS, MEMBERS, DRAWN = 25, 200, 60, 30
TIME = 60.0
ANY_CAUSE = {"time": "t", "event": "d"}
BY_CAUSE = {"time": "t", "event": "cause"}


@functools.cache
def population() -> pd.DataFrame:
    """Two causes, in whole months. Clusters share a frailty and part of x; the frail are sampled more often."""
    rng = np.random.default_rng(0)
    psu = np.arange(STRATA * CLUSTERS).repeat(MEMBERS)
    shared = rng.normal(size=(3, STRATA * CLUSTERS))[:, psu]
    x, z, frail = (
        0.5 * shared[0] + rng.normal(size=len(psu)),
        rng.integers(2, size=len(psu)),
        rng.random(len(psu)) < 0.3,
    )
    frailty = 0.3 * shared[1] + 0.5 * frail + 0.15 * shared[2] * x
    first = 250 * rng.exponential(np.exp(-0.6 * x - 0.4 * z - frailty))
    second = 150 * rng.exponential(np.exp(-0.2 * x - frailty)) ** 0.6
    lifetime, end = np.ceil(np.minimum(first, second)), rng.integers(40, 121, len(psu))
    cause = np.where(first < second, 1, 2)
    columns = {"stratum": psu // CLUSTERS, "x": x, "z": z, "size": 1 + frail, "lifetime": lifetime, "fate": cause}
    return pd.DataFrame(
        columns | {"t": np.minimum(lifetime, end), "d": lifetime <= end, "cause": cause * (lifetime <= end)}
    )


def survey_rows(rng: np.random.Generator) -> pd.DataFrame:
    """Two clusters in each stratum, and then rows in proportion to their size, both with replacement."""
    frame = population()
    chosen = (rng.integers(CLUSTERS, size=(STRATA, 2)) + CLUSTERS * np.arange(STRATA)[:, None]).ravel()
    sizes = frame["size"].to_numpy().reshape(-1, MEMBERS)[chosen]
    chances = sizes / sizes.sum(axis=1, keepdims=True)
    members = np.array([rng.choice(MEMBERS, DRAWN, p=each) for each in chances])
    weights = CLUSTERS / 2 / DRAWN / np.take_along_axis(chances, members, axis=1)
    rows = frame.take((members + MEMBERS * chosen[:, None]).ravel()).reset_index(drop=True)
    return rows.assign(w=weights.ravel(), psu=np.arange(len(chosen)).repeat(DRAWN))


def design_of(rows: pd.DataFrame) -> survey.Design:
    return survey.Design(rows, weights="w", strata="stratum", clusters="psu")


def without_times(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    return rows.assign(t=rows["t"].mask(rng.random(len(rows)) < expit(-0.5 - rows["d"] + 0.5 * rows["x"])))


def without_causes(rows: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    is_lost = rows["d"] & (rng.random(len(rows)) < expit(-1.3 + rows["t"] / 50 + 0.5 * rows["x"]))
    return rows.assign(cause=rows["cause"].mask(is_lost, 9))


ESTIMATES = ("Cox, x", "Cox, z", "incidence 1", "incidence 2", "survival", "restricted mean", "quartile")


@functools.cache
def truths() -> np.ndarray:
    """The population's own coefficients; and the rest from its lifetimes before censoring."""
    frame = population()
    ended = frame["lifetime"] <= TIME
    coefficients = survival.cox(frame, "~ x + z", **BY_CAUSE, event_value=1).estimate
    shares = [(ended & (frame["fate"] == cause)).mean() for cause in (1, 2)]
    of_curve = [1 - ended.mean(), frame["lifetime"].clip(upper=TIME).mean(), frame["lifetime"].quantile(0.25)]
    return np.array([*coefficients, *shares, *of_curve])


def survey_analyses(data, given=None, **causes) -> np.ndarray:
    curve = survival.kaplan_meier(data, **ANY_CAUSE, given=given)
    tables = [
        survival.cox(data, "~ x + z", **BY_CAUSE, event_value=1, **causes),
        survival.incidence(data, **BY_CAUSE, given=given, **causes).at(TIME),
        curve.at(TIME),
        curve.restricted_mean(TIME),
        curve.quantile(0.25),
    ]
    return _judged(tables, truths())


def _judged(tables: list, truth: np.ndarray) -> np.ndarray:
    names = ("estimate", "se", "lower", "upper")
    found = pd.DataFrame({name: np.hstack([getattr(table, name) for table in tables]) for name in names})
    return np.array([found["estimate"] - truth, found["se"], covers(found, truth)])


SCENARIOS = {
    "complete": lambda rows, rng: survey_analyses(design_of(rows)),
    "MAR times": lambda rows, rng: survey_analyses(design_of(without_times(rows, rng)), given="x"),
    "MAR causes": lambda rows, rng: survey_analyses(design_of(without_causes(rows, rng)), given="x", unknown=9),
}


def in_a_survey(scenario: str, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    return SCENARIOS[scenario](survey_rows(rng), rng)


def summarised(results: list, names: tuple[str, ...]) -> pd.DataFrame:
    errors, ses, hits = np.moveaxis(np.array(results, dtype=float), 1, 0)
    spread = errors.std(axis=0)
    columns = {"bias / SD": errors.mean(axis=0) / spread, "SE / SD": np.sqrt(np.nanmean(ses**2, axis=0)) / spread}
    return pd.DataFrame({"bias": errors.mean(axis=0)} | columns | {"coverage": 100 * hits.mean(axis=0)}, index=names)


def surveys(repetitions: int, jobs: int) -> None:
    for scenario in SCENARIOS:
        show(scenario, summarised(repeat(functools.partial(in_a_survey, scenario), repetitions, jobs), ESTIMATES), 3)


def of_an_imputed_survey(seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    design, options = design_of(without_times(survey_rows(rng), rng)), {"imputations": 5, "proper": True, "rng": rng}
    completed = survival.impute(design, **BY_CAUSE, event_value=[1, 2], given=["x", "z"], **options)
    tables = [
        survival.cox(completed, "~ x + z", **BY_CAUSE, event_value=1),
        survival.incidence(completed, **BY_CAUSE).at(TIME),
    ]
    return _judged(tables, truths()[:4])


def of_a_cohort(seed: int) -> np.ndarray:
    """A hazard of exp(x), with 30% of 500 times missing."""
    rng, n = np.random.default_rng(seed), 500
    x = rng.normal(size=n)
    lifetime, end = rng.exponential(np.exp(-x)), rng.exponential(3, n)
    frame = pd.DataFrame(
        {"t": np.where(rng.random(n) < 0.3, np.nan, np.minimum(lifetime, end)), "d": lifetime < end, "x": x}
    )
    options = ANY_CAUSE | {"imputations": 5, "proper": True, "rng": rng}
    routes = [frame, survival.impute(frame, **options, given="x"), survival.impute(frame, **options)]
    return _judged([survival.cox(data, "~ x", **ANY_CAUSE) for data in routes], np.ones(3))


def imputed_times(repetitions: int, jobs: int) -> None:
    routes = ("weighted", "imputed given x", "imputed without x")
    show("A cohort", summarised(repeat(of_a_cohort, repetitions, jobs), routes), 3)
    show("The survey", summarised(repeat(of_an_imputed_survey, repetitions, jobs), ESTIMATES[:4]), 3)


CURVES = (
    "predicted survival",
    "adjusted survival, z = 0",
    "adjusted survival, z = 1",
    "their difference",
    "delayed entry: Cox, x",
    "delayed entry: predicted survival",
    "delayed entry: survival",
)


def _rate(x, z):
    return 0.5 * np.exp(0.8 * x + 0.7 * z)


def _curve_truths() -> np.ndarray:
    """At time 1, with x standard normal and z a fair coin."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    adjusted = [np.average(np.exp(-_rate(nodes, z)), weights=weights) for z in (0, 1)]
    predicted = np.exp(-_rate(0.5, 1))
    return np.array([predicted, *adjusted, adjusted[1] - adjusted[0], 0.8, predicted, np.mean(adjusted)])


def of_curves(is_survey: bool, seed: int) -> np.ndarray:
    """600 rows. In the survey they have unequal weights, and 50 clusters hold half the variance of x."""
    rng, n = np.random.default_rng(seed), 600
    psu = np.arange(n) % 50 if is_survey else np.arange(n)
    x, z = (rng.normal(size=n)[psu] + rng.normal(size=n)) / np.sqrt(2), rng.integers(2, size=n)
    lifetime, end = rng.exponential(1 / _rate(x, z)), rng.exponential(3, n)
    rows = pd.DataFrame({"x": x, "z": z, "t": np.minimum(lifetime, end), "d": lifetime < end})
    rows = rows.assign(stratum=psu % 5, psu=psu, w=rng.uniform(1, 4, n), entry=np.maximum(rng.uniform(-0.5, 1, n), 0))
    everyone, entrants = (design_of(each) if is_survey else each for each in (rows, rows.query("entry < t")))
    fit = survival.cox(everyone, "~ x + z", **ANY_CAUSE)
    late = survival.cox(entrants, "~ x + z", **ANY_CAUSE, entry="entry")
    adjusted, person = fit.margins("z", 1), {"x": [0.5], "z": [1]}
    tables = [fit.predict(person, 1), adjusted, adjusted.contrast([-1, 1]), late.contrast([1, 0])]
    tables += [late.predict(person, 1), survival.kaplan_meier(entrants, **ANY_CAUSE, entry="entry").at(1)]
    return _judged(tables, _curve_truths())


def curves(repetitions: int, jobs: int) -> None:
    for name, is_survey in (("A frame", False), ("A survey", True)):
        show(name, summarised(repeat(functools.partial(of_curves, is_survey), repetitions, jobs), CURVES), 3)


TESTS = (
    "log-rank, 2 groups of rows",
    "log-rank, 4 groups of rows",
    "log-rank, 2 groups of clusters",
    "log-rank, 2 groups, MAR times",
    "log-rank, 2 groups of clusters, as a frame",
    "proportional hazards",
)


def p_values(seed: int) -> list[float]:
    """No group bears on the lifetime."""
    rng = np.random.default_rng(seed)
    rows = survey_rows(rng)
    rows = rows.assign(two=rng.integers(2, size=len(rows)), four=rng.integers(4, size=len(rows)))
    rows = rows.assign(whole=rng.integers(2, size=2 * STRATA)[rows["psu"]])
    design, gappy = design_of(rows), design_of(without_times(rows, rng))
    cases = [
        (design, "two", None),
        (design, "four", None),
        (design, "whole", None),
        (gappy, "two", "x"),
        (rows, "whole", None),
    ]
    tests = [survival.kaplan_meier(data, **ANY_CAUSE, groups=name, given=given).test() for data, name, given in cases]
    trend = survival.cox(design, "~ two + C(four)", **ANY_CAUSE).check_proportional_hazards()
    return [*(test.p_value for test in tests), trend.p_value[-1]]


def sizes(repetitions: int, jobs: int) -> None:
    rejected = ~(np.array(repeat(p_values, repetitions, jobs)) >= 0.05)
    show("Rejections at 5%", pd.DataFrame({"size": 100 * rejected.mean(axis=0)}, index=TESTS), 1)


# What becomes of the drug arm's hazard after dropout, as a multiple of what it was; and the model that says so.
DROPOUTS = {
    "doubled": (2.0, {"hazard_ratio": {"drug": 2, "placebo": 1}}),
    "jump to reference": (np.exp(0.5), {"reference": "placebo"}),
}


def trial(n: int, ratio: float, rng: np.random.Generator) -> tuple[pd.DataFrame, pd.DataFrame]:
    """All that happens until the planned end at 3, and what is seen of it."""
    is_treated, x = np.arange(n) % 2 == 1, rng.normal(size=n)
    rate, lost_at, spent = 0.3 * np.exp(0.5 * x - 0.5 * is_treated), rng.exponential(5, n), rng.exponential(size=n)
    later = rate * np.where(is_treated, ratio, 1)
    lifetime = np.where(spent < rate * lost_at, spent / rate, lost_at + (spent - rate * lost_at) / later)
    known = {"arm": pd.Categorical.from_codes(is_treated * 1, ["placebo", "drug"]), "x": x}
    ends = 3.0, np.minimum(lost_at, 3)
    full, seen = (pd.DataFrame(known | {"t": np.minimum(lifetime, end), "d": lifetime < end}) for end in ends)
    return full, seen


def trial_analyses(data) -> list:
    means = survival.kaplan_meier(data, **ANY_CAUSE, groups="arm").restricted_mean(3)
    return [survival.cox(data, "~ arm", **ANY_CAUSE), means.contrast(reference="placebo")]


@functools.cache
def effects(name: str, size: int = 1_000_000) -> np.ndarray:
    full = trial(size, DROPOUTS[name][0], np.random.default_rng(10**6))[0]
    return np.concatenate([table.estimate for table in trial_analyses(full)])


def after_dropout(name: str, seed: int, size: int = 1_000_000) -> np.ndarray:
    rng, (ratio, options) = np.random.default_rng(seed), DROPOUTS[name]
    seen = trial(400, ratio, rng)[1]
    model = survival.InformativeCensoring(seen, "~ arm + x", **ANY_CAUSE, groups="arm", until=3, **options)
    return _judged([*trial_analyses(model.impute(10, rng=rng)), *trial_analyses(seen)], np.tile(effects(name, size), 2))


def dropouts(repetitions: int, jobs: int) -> None:
    names = ("log hazard ratio", "restricted mean", "log hazard ratio, censored", "restricted mean, censored")
    for name in DROPOUTS:
        show(name, summarised(repeat(functools.partial(after_dropout, name), repetitions, jobs), names), 3)


def main() -> None:
    run_parts(__doc__, 1000, [surveys, sizes, imputed_times, curves, dropouts])


if __name__ == "__main__":
    launch(__spec__)
