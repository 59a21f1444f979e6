"""The spline, the Kaplan–Meier summaries and the Kaplan–Meier check, on real and simulated lifetimes.

real       how far each estimator is from Kaplan–Meier on forty real data sets, and whether it warns
resampled  coverage in samples from each real data set, whose own Kaplan–Meier curve is the truth
alarms     how often the check warns on simulated data, when the fit is near the truth and when it is not
coverage   the spline's 95% bands, with missing times, delayed entry and a survey
others     the same with heaps, imputations, covariates and missing indicators; and the series' bands
summaries  the 95% intervals of medians and restricted means, and of their differences
rules      the spline's limits with and without each of our two own rules for them
plots      each estimator's plots of the thirty, in the folder output
"""

import functools
import itertools
import warnings
import zlib
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import integrate, special, stats

from benchmarks.common import launch, repeat, run_parts, show
from benchmarks.lifetime_data import COLUMNS, KEPT_ASIDE, LANDMARKS, SOURCES, THIRTY, landmarks
from benchmarks.lifetime_data import real as real_data
from benchmarks.survival_study import LIFETIMES, clustered, sample
from surveymiss import DataError, DataWarning, survey, survival

KNOWN = ("uniform", "bimodal", "Weibull", "lognormal", "exponential")
ESTIMATORS = {"spline": survival.hazard, "series": survival.density}
UNIT = 0.05


def generator(seed: int, *cell) -> np.random.Generator:
    """Each cell of a table has its own samples, so that the cells' errors are independent."""
    return np.random.default_rng([seed, zlib.crc32(repr(cell).encode())])


def warned(function, *given, **options):
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        return function(*given, **options), " ".join(str(each.message) for each in caught)


def distance(estimator: str, name: str) -> tuple[float, bool]:
    """The most SEs from Kaplan–Meier at the quartiles and outer deciles of the events, and whether the fit warned."""
    frame = real_data(name)
    fit, complaint = warned(ESTIMATORS[estimator], frame, **COLUMNS)
    steps = fit.kaplan_meier(landmarks(frame))
    return np.nanmax(np.abs(fit.sf(landmarks(frame)) - steps.estimate) / steps.se), bool(complaint)


def real(repetitions: int, jobs: int) -> None:
    table = {name: [name in KEPT_ASIDE, *distance("spline", name), *distance("series", name)] for name in SOURCES}
    columns = ["kept aside", "spline", "spline warns", "series", "series warns"]
    show("SEs from Kaplan–Meier", pd.DataFrame.from_dict(table, orient="index", columns=columns))


@functools.cache
def _population(name: str):
    frame = real_data(name)[["t", "d"]]
    fit, time = survival.hazard(frame, **COLUMNS), np.quantile(frame["t"][frame["d"] == 1], LANDMARKS, method="lower")
    return frame, time, fit.kaplan_meier(time).estimate, fit.restricted_mean(time[3]).estimate


def resampled_once(name: str, seed: int) -> dict[str, float]:
    """A sample with about 80 events. A fifth of those, and half of the censored rows, lose their time."""
    (population, time, alive, mean), rng = _population(name), generator(seed, name)
    frame = population.sample(round(80 / population["d"].mean()), replace=True, random_state=rng)
    frame["t"] = frame["t"].where(rng.random(len(frame)) < np.where(frame["d"], 0.8, 0.5))
    try:
        fit = survival.hazard(frame, **COLUMNS)
    except DataError:  # no censored row has kept its time
        return {}
    return {
        "spline's survival": hits(fit.band(time, of="sf", bootstrap=100, rng=rng), alive).mean(),
        "Kaplan–Meier": hits(fit.kaplan_meier(time), alive).mean(),
        "restricted mean": hits(fit.restricted_mean(time[3]), mean).mean(),
    }


def resampled(repetitions: int, jobs: int) -> None:
    # In a smaller population the truth is a staircase, which no smooth curve should follow.
    names = [name for name in SOURCES if real_data(name)["d"].sum() >= 150]
    runs = {
        name: pd.DataFrame(repeat(functools.partial(resampled_once, name), repetitions // 2, jobs)) for name in names
    }
    table = pd.DataFrame({name: {**100 * run.mean(), "fits": len(run.dropna())} for name, run in runs.items()}).T
    show("Coverage of 95% limits with MAR times", pd.concat([table, table.mean().to_frame("mean").T]), 1)


def alarm_once(estimator: str, name: str, size: int, seed: int) -> tuple[bool, float]:
    """Whether the check warned, and how many of Kaplan–Meier's SEs the fit is from the truth at worst."""
    frame = sample(name, size, generator(seed, name, size), "MAR" if seed % 2 else "complete")
    fit, complaint = warned(ESTIMATORS[estimator], frame, **COLUMNS)
    time = frame["t"][frame["d"] == 1].quantile(np.arange(2, 99) / 100).to_numpy()
    se = fit.kaplan_meier(time).se
    return "from Kaplan–Meier" in complaint, np.nanmax(np.abs(fit.sf(time) - LIFETIMES[name][0].sf(time)) / se)


def alarms(repetitions: int, jobs: int) -> None:
    table = {}
    for cell in itertools.product(ESTIMATORS, KNOWN, (100, 1000)):
        rang, error = np.array(repeat(functools.partial(alarm_once, *cell), repetitions, jobs)).T
        table[cell] = {"fits": len(rang), "warn": rang.sum(), "within 3": (error <= 3).sum()}
        table[cell] |= {"warn within 3": rang[error <= 3].sum(), "beyond 5": (error > 5).sum()}
        table[cell] |= {"warn beyond 5": rang[error > 5].sum()}
    table = pd.DataFrame(table).T.astype(int)
    show("Fits that warn, by their distance from the truth in SEs", table)
    show("In all", table.groupby(level=0).sum())


def delayed(name: str, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """Only those who outlive their entry are seen. Some enter at once, and the rest up to time 0.4."""
    life = LIFETIMES[name][0].rvs(20 * size, random_state=rng)
    entry = np.maximum(rng.uniform(-0.1, 0.4, len(life)), 0)
    life, entry = life[life > entry][:size], entry[life > entry][:size]
    censor = entry + rng.uniform(0, 2, size)
    return pd.DataFrame({"t": np.minimum(life, censor), "d": 1.0 * (life <= censor), "entry": entry})


def with_covariate(name: str, size: int, rng: np.random.Generator) -> pd.DataFrame:
    """x is correlated 0.7 with the lifetime's normal score, and a high x loses more times."""
    life, censor = LIFETIMES[name][0].rvs(size, random_state=rng), rng.uniform(0, 2, size)
    x = 0.7 * stats.norm.ppf(LIFETIMES[name][0].cdf(life)) + np.sqrt(0.51) * rng.normal(size=size)
    frame = pd.DataFrame({"t": np.minimum(life, censor), "d": 1.0 * (life <= censor), "x": x})
    return frame.assign(t=frame["t"].where(rng.random(size) < special.expit(0.7 + 0.5 * frame["d"] - 0.8 * x)))


def scenario(setting: str, name: str, size: int, rng: np.random.Generator):
    """The data, and the options that they need."""
    if setting == "delayed entry":
        return delayed(name, size, rng), {"entry": "entry"}
    if setting == "survey":
        return clustered(name, size, rng), {}
    if setting == "given":
        return with_covariate(name, size, rng), {"given": "x"}
    if setting == "heaped":
        # Events are found, and follow-up ends, at visits.
        life, censor = LIFETIMES[name][0].rvs(size, random_state=rng), UNIT * rng.integers(1, 41, size)
        return pd.DataFrame({"t": np.minimum(UNIT * np.ceil(life / UNIT), censor), "d": life <= censor}), {}
    if setting == "imputed":
        return survival.impute(sample(name, size, rng, "MAR"), **COLUMNS, imputations=5, proper=True, rng=rng), {}
    return sample(name, size, rng, setting), {}


def hits(result, truth) -> np.ndarray:
    """A NaN limit is a miss."""
    return (result.lower <= truth) & (truth <= result.upper)


def coverage_once(estimator: str, setting: str, name: str, size: int, seed: int) -> dict[str, float]:
    rng, lifetime = generator(seed, setting, name, size), LIFETIMES[name][0]
    data, options = scenario(setting, name, size, rng)
    fit, time = ESTIMATORS[estimator](data, **COLUMNS, **options), lifetime.ppf(np.linspace(0.05, 0.9, 12))
    truths = {"pdf": lifetime.pdf(time), "sf": lifetime.sf(time), "hazard": lifetime.pdf(time) / lifetime.sf(time)}
    has_formula = estimator == "spline" and setting in ("complete", "delayed entry", "heaped", "imputed")
    options = {"rng": seed, "bootstrap": None if has_formula else 100}
    found = {of: hits(fit.band(time, of=of, **options), truth).mean() for of, truth in truths.items()}
    together = fit.band(time, of="hazard", simultaneous=True, **options)
    return found | {"hazard, simultaneous": hits(together, truths["hazard"]).all()}


def coverage_of(estimator: str, setting: str, name: str, size: int, repetitions: int, jobs: int = 1) -> pd.Series:
    once = functools.partial(coverage_once, estimator, setting, name, size)
    return 100 * pd.DataFrame(repeat(once, repetitions, jobs)).mean()


def show_coverage(estimator: str, setting: str, sizes: tuple[int, ...], repetitions: int, jobs: int) -> None:
    cells = itertools.product(KNOWN, sizes)
    table = pd.DataFrame({cell: coverage_of(estimator, setting, *cell, repetitions, jobs) for cell in cells}).T
    table = pd.concat([table, table.mean().to_frame(("mean", "")).T])
    show(f"Coverage of 95% bands: {estimator}, {setting}; {repetitions} repetitions a cell", table, 1)


def coverage(repetitions: int, jobs: int) -> None:
    for setting in ("complete", "MAR", "delayed entry", "survey"):
        show_coverage("spline", setting, (200, 1000), repetitions, jobs)


def others(repetitions: int, jobs: int) -> None:
    for setting in ("heaped", "imputed", "given", "indicator missing"):
        show_coverage("spline", setting, (400,), repetitions // 2, jobs)
    for setting in ("delayed entry", "given", "imputed"):
        show_coverage("series", setting, (400,), repetitions // 4, jobs)


def two_arms(setting: str, size: int, rng: np.random.Generator):
    """A Weibull arm and a lognormal one. In the survey they share clusters."""
    if setting == "survey":
        frames = [sample(name, 20 * size, rng, "clustered survey").head(size) for name in ("Weibull", "lognormal")]
        options = {}
    else:
        own = "MAR" if setting == "imputed" else setting
        frames, (options, _) = zip(*(scenario(own, name, size, rng) for name in ("Weibull", "lognormal")), strict=True)
    data = pd.concat([frame.assign(arm=arm) for arm, frame in enumerate(frames)], ignore_index=True)
    if setting == "survey":
        data = data.assign(psu=np.arange(2 * size) % size // 5, w=rng.uniform(1, 3, 2 * size))
        data = survey.Design(data, weights="w", clusters="psu")
    if setting == "imputed":
        data = survival.impute(data, **COLUMNS, groups="arm", imputations=10, proper=True, rng=rng)
    return data, options


def summaries_once(setting: str, size: int, seed: int) -> dict[str, float]:
    data, options = two_arms(setting, size, generator(seed, setting, size))
    try:
        fit = survival.density(data, **COLUMNS, **options, groups="arm", upper=0.5)
    except DataError:  # among a few censored rows, the covariate parts those with a time from those without
        return {"refused": 1}
    lifetimes = [LIFETIMES[name][0] for name in ("Weibull", "lognormal")]
    options = {"bootstrap": 100, "rng": seed} if setting == "survey" else {}
    results = {
        "median": (fit.quantile(0.5, **options), [each.median() for each in lifetimes]),
        "restricted mean": (fit.restricted_mean(0.6, **options), _restricted_means()),
    }
    found = {"refused": 0}
    for name, (result, truth) in results.items():
        found[name] = hits(result, np.array(truth)).mean()
        found[f"difference of {name}s"] = hits(result.contrast(reference=0), truth[1] - truth[0]).mean()
    return found


@functools.cache
def _restricted_means() -> list[float]:
    return [integrate.quad(LIFETIMES[name][0].sf, 0, 0.6)[0] for name in ("Weibull", "lognormal")]


def summaries(repetitions: int, jobs: int) -> None:
    table = {
        cell: 100 * pd.DataFrame(repeat(functools.partial(summaries_once, *cell), 5 * repetitions, jobs)).mean()
        for cell in itertools.product(("complete", "MAR", "delayed entry", "survey", "given", "imputed"), (100, 400))
    }
    show(f"Coverage of 95% intervals, by rows in an arm; {5 * repetitions} repetitions", pd.DataFrame(table).T, 1)


def _with_and_without(rule: str, stand_in, band, truth) -> dict[str, float]:
    """`band()` gives limits. A rule is taken out by putting `stand_in` in its place."""
    ours = band()
    with mock.patch(f"surveymiss.survival._spline.bands.{rule}", stand_in):
        bare = band()
    found = {"width ratio": np.nanmean(ours.upper - ours.lower) / np.nanmean(bare.upper - bare.lower)}
    for name, result in (("with", ours), ("without", bare)):
        found |= {f"pointwise, {name}": 100 * hits(result, truth).mean()}
        found |= {f"simultaneous, {name}": 100 * hits(result, truth).all()}
    return found


def floor_once(seed: int) -> dict[str, float]:
    name, size = KNOWN[seed % 5], (200, 1000)[seed % 2]
    lifetime, data = LIFETIMES[name][0], clustered(name, size, generator(seed, "floor"))
    time = lifetime.ppf(np.linspace(0.05, 0.9, 12))
    band = functools.partial(
        survival.hazard(data, **COLUMNS).band, time, of="hazard", simultaneous=True, bootstrap=100, rng=seed
    )
    return _with_and_without("_to_mean_design_effect", lambda *_: 1, band, lifetime.pdf(time) / lifetime.sf(time))


def distance_once(name: str, seed: int) -> dict[str, float]:
    rng = generator(seed, "distance", name)
    if name in LIFETIMES:
        time = LIFETIMES[name][0].ppf(LANDMARKS)
        frame, alive = sample(name, 200, rng), LIFETIMES[name][0].sf(time)
    else:
        population, time, alive, _ = _population(name)
        frame = population.sample(round(80 / population["d"].mean()), replace=True, random_state=rng)
    band = functools.partial(survival.hazard(frame, **COLUMNS).band, time, of="sf")
    return _with_and_without("_gap_from_kaplan_meier", lambda *given: 0 * given[-1], band, alive)


def rules(repetitions: int, jobs: int) -> None:
    floor = pd.DataFrame(repeat(floor_once, 3 * repetitions, jobs)).mean().filter(regex="width|simultaneous")
    show("The floor under a survey's simultaneous SEs", floor.to_frame().T)
    table = {
        name: pd.DataFrame(repeat(functools.partial(distance_once, name), 3 * repetitions, jobs)).mean()
        for name in ("dd", "mgus2", "Weibull")
    }
    show("The distance from Kaplan–Meier, in limits for survival", pd.DataFrame(table).T.filter(regex="width|point"))


def plots(repetitions: int, jobs: int) -> None:
    import matplotlib.pyplot as plt

    Path("output").mkdir(exist_ok=True)
    for estimator, of in itertools.product(ESTIMATORS, ("hazard", "pdf", "sf")):
        figure, panels = plt.subplots(6, 5, figsize=(22, 18), layout="constrained")
        for name, ax in zip(THIRTY, panels.flat, strict=True):
            warned(ESTIMATORS[estimator], real_data(name), **COLUMNS)[0].plot(ax, of=of).set_title(name)
        figure.savefig(f"output/thirty_{estimator}_{of}.png", dpi=80)
        plt.close(figure)


def main() -> None:
    run_parts(__doc__, 100, [real, resampled, alarms, coverage, others, summaries, rules, plots])


if __name__ == "__main__":
    launch(__spec__)
