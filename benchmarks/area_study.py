"""Error and coverage of multilevel estimates of small areas: python -m benchmarks.area_study"""

import functools

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.area_populations import load
from benchmarks.common import covers, launch, reference, repeat, run_parts, show
from surveymiss import survey

PROBABILITIES = np.array([0.1, 0.5, 0.9])
# Fewer than the default, so that the study takes minutes.
DRAWS = 400
# glmer is slow, so it meets only the first samples, and is set against our errors in those.
GLMER_REPETITIONS = 30
ROMNEY = [0.565, 0.410, 0.666, 0.258, 0.160, 0.619, 0.611, 0.622, 0.792, 0.633, 0.680, 0.560, 0.302, 0.743]

_LME4 = """
function(formula, sample, population, area, binary) {
  formula <- as.formula(formula)
  fit <- suppressMessages(suppressWarnings(
    if (binary) lme4::glmer(formula, sample, binomial) else lme4::lmer(formula, sample)
  ))
  predicted <- predict(fit, population, type = "response", allow.new.levels = TRUE)
  as.vector(rowsum(predicted * population$units, area) / rowsum(population$units, area))
}
"""


def lme4_means(formula: str, sample: pd.DataFrame, cells: pd.DataFrame, area: str, is_binary: bool) -> np.ndarray:
    """lme4's predictions, averaged over each area's cells, which have a count of `units`."""
    from rpy2 import robjects

    import rbridge

    areas = robjects.IntVector(pd.factorize(cells[area], sort=True)[0].tolist())
    return np.array(list(robjects.r(_LME4)(formula, rbridge.to_r(sample), rbridge.to_r(cells), areas, is_binary)))


def _rmse(errors) -> float:
    return float(np.sqrt(np.nanmean(np.square(errors))))


def _is_widened(result) -> bool:
    return any("widened" in remark for remark in result.remarks)


def _real(name: str, size: int, seed: int) -> dict:
    population = load(name)
    sample, area, outcome = population.sample(size, seed), population.area, population.outcome
    fit = survey.integrate(population.formula, population.census, sample, method="multilevel", draws=DRAWS, rng=seed)
    truth, means = population.by_area().mean(), fit.mean(by=area)
    found = {
        "error": means.estimate - truth.to_numpy(),
        "raw": (sample.groupby(area)[outcome].mean().reindex(truth.index) - truth).to_numpy(),
        "hit": covers(means, truth.to_numpy()),
        "whole": covers(fit.mean(), population.data[outcome].mean()),
    }
    is_binary = population.data[outcome].nunique() == 2
    if seed < GLMER_REPETITIONS or not is_binary:
        cells = population.data.drop(columns=outcome).value_counts().reset_index(name="units")
        found["lme4"] = lme4_means(population.formula, sample, cells, area, is_binary) - truth.to_numpy()
    if not is_binary:
        groups = [own.to_numpy() for _, own in population.by_area()]
        points = np.quantile(population.data[outcome], PROBABILITIES)
        quantiles = fit.quantile(PROBABILITIES, by=area)
        true_quantiles = np.ravel([np.quantile(own, PROBABILITIES, method="inverted_cdf") for own in groups])
        true_cdf = np.ravel([(own <= points[:, None]).mean(axis=1) for own in groups])
        found["quantile"] = covers(quantiles, true_quantiles).reshape(len(groups), -1)
        found["cdf"] = covers(fit.cdf(points, by=area), true_cdf).reshape(len(groups), -1)
        found["rows"] = means.n
    return found


def _report(cases: list[tuple[str, int]], repetitions: int, jobs: int) -> None:
    for name, size in cases:
        runs = repeat(functools.partial(_real, name, size), repetitions, jobs)
        found = {key: np.array([run[key] for run in runs if key in run]) for key in runs[0]}
        by_area, sizes = 100 * found["hit"].mean(axis=0), load(name).by_area().size()
        table = {
            "raw RMSE": _rmse(found["raw"]),
            "RMSE": _rmse(found["error"]),
            "RMSE in lme4's samples": _rmse(found["error"][: len(found["lme4"])]),
            "lme4's RMSE": _rmse(found["lme4"]),
            "coverage": by_area.mean(),
            f"worst area ({sizes.index[by_area.argmin()]}, {sizes.iloc[by_area.argmin()]} units)": by_area.min(),
            f"areas under 80%, of {len(by_area)}": (by_area < 80).sum(),
            "coverage of the whole population's mean": 100 * found["whole"].mean(),
        }
        show(f"{name}, {size} rows, {repetitions} repetitions", pd.Series(table).to_frame("means"), 4)
        if "quantile" in found:
            hits = 100 * found["quantile"]
            tails = {"quantile": hits.mean(axis=(0, 1)), "worst area": hits.mean(axis=0).min(axis=0)}
            for label, low, high in [("no rows", 0, 0), ("1 to 4 rows", 1, 4), ("5 or more", 5, np.inf)]:
                tails[label] = hits[(low <= found["rows"]) & (found["rows"] <= high)].mean(axis=0)
            tails["CDF"] = 100 * found["cdf"].mean(axis=(0, 1))
            show("Coverage", pd.DataFrame(tails, PROBABILITIES), 1)


def states(repetitions: int, jobs: int) -> None:
    _report([("states", 1500), ("states", 5000)], repetitions, jobs)


def scores(repetitions: int, jobs: int) -> None:
    _report([("scores", 600)], repetitions, jobs)


def prices(repetitions: int, jobs: int) -> None:
    _report([("prices", 400)], repetitions, jobs)


def held_out(repetitions: int, jobs: int) -> None:
    _report([("votes", 3000), ("benefits", 1000), ("mathematics", 1200)], repetitions, jobs)


def simulated_population(rng: np.random.Generator, areas: int, units: int) -> pd.DataFrame:
    """A random intercept model holds for `y`, for log `skewed`, and for `binary` and `rare`, but not for `level`."""
    area, x = np.repeat(np.arange(areas), units), rng.integers(4, size=areas * units)
    predictor = 0.4 * x + 0.5 * rng.normal(size=areas)[area]
    y, logistic = predictor + rng.normal(size=len(x)), predictor + rng.logistic(size=len(x))
    level = np.array(["a", "b", "c"])[np.digitize(logistic, [0, 1.5])]
    crossed = logistic + 0.6 * rng.normal(size=(areas, 4))[area, x]
    outcomes = {"binary": logistic > 0.5, "rare": logistic > 4, "crossed": crossed > 0.5, "level": level}
    return pd.DataFrame({"area": area, "x": x, "y": y, "skewed": np.exp(0.7 * y), **outcomes})


def _simulated(seed: int) -> dict:
    rng = np.random.default_rng(seed)
    data = simulated_population(rng, 20, 2500)
    chance = special.expit(data["x"] - 2.0) * np.where(data["area"] < 2, 0, data["area"])
    sample = data.take(rng.choice(len(data), 1000, replace=False, p=chance / chance.sum()))
    census = survey.Population(data.value_counts(["area", "x"]).reset_index(), counts="count")
    surveyed_rows = data.sample(200, random_state=rng).assign(w=len(data) / 200)
    areas, found = data.groupby("area"), {}

    def fit(outcome: str, reference=census, rows=sample):
        formula = f"{outcome} ~ x + (1 | area)"
        return survey.integrate(formula, reference, rows, method="multilevel", draws=DRAWS, rng=rng)

    def record(name: str, result, truth) -> None:
        found[name] = (covers(result, np.ravel(truth)).mean(), _is_widened(result))

    def quantiles(column) -> np.ndarray:
        return np.quantile(column, PROBABILITIES, method="inverted_cdf")

    binary, skewed = fit("binary"), fit("skewed")
    shares = areas["binary"].mean()
    means, rare = binary.mean(by="area"), fit("rare")
    record("binary: means", means, shares)
    record("binary: contrasts", means.contrast(reference=19), shares[:19] - shares[19])
    record("rare: totals", rare.total(by="area"), areas["rare"].sum())
    record("rare: the whole", rare.mean(), data["rare"].mean())
    levels = pd.crosstab(data["area"], data["level"], normalize="index")
    record("three levels: shares", fit("level").proportion(by="area"), levels)
    record("skewed: means", skewed.mean(by="area"), areas["skewed"].mean())
    record("skewed: CDFs", skewed.cdf(1.5, by="area"), (data["skewed"] <= 1.5).groupby(data["area"]).mean())
    record("skewed: quantiles", skewed.quantile(PROBABILITIES, by="area"), areas["skewed"].apply(quantiles).tolist())
    record("skewed: the whole mean", skewed.mean(), data["skewed"].mean())
    record("skewed: the whole's quantiles", skewed.quantile(PROBABILITIES), quantiles(data["skewed"]))
    if surveyed_rows["area"].nunique() == 20:
        surveyed = fit("y", survey.Design(surveyed_rows, weights="w"))
        record("survey: means", surveyed.mean(by="area"), areas["y"].mean())
        record("survey: totals", surveyed.total(by="area"), areas["y"].sum())
        record("survey: the whole's quantiles", surveyed.quantile(PROBABILITIES), quantiles(data["y"]))
        record("survey: the whole mean", surveyed.mean(), data["y"].mean())
    lacking = fit("crossed", rows=data.sample(5000, random_state=rng)).mean(by=["area", "x"])
    record("an interaction is lacking: means", lacking, data.groupby(["area", "x"])["crossed"].mean())
    return found


def simulated(repetitions: int, jobs: int) -> None:
    runs = repeat(_simulated, repetitions, jobs)
    table = {name: 100 * np.mean([run[name] for run in runs if name in run], axis=0) for name in max(runs, key=len)}
    show(f"Simulated populations, {repetitions} repetitions", pd.DataFrame(table, ["coverage", "widened"]).T, 1)


def georgia(repetitions: int, jobs: int) -> None:
    """A real opt-in panel, beside the election."""
    panel = reference("cces2016_georgia.csv")
    panel = panel[panel["voted_pres_party"].isin(["Democratic", "Republican"])]
    truth = reference("election2016_georgia.csv").set_index("cd")["clinton_vote_2pty"]
    romney = pd.Series(ROMNEY, truth.index)
    cells = reference("acs2016_georgia_cells.csv").assign(romney=lambda frame: frame["cd"].map(romney))
    census, raw = survey.Population(cells, counts="count"), panel.groupby("cd")["response"].mean()
    table = {"rows": panel.groupby("cd").size() / 100, "election": truth, "raw": raw}
    errors = {"raw": {"RMSE": 100 * _rmse(raw - truth)}}
    for name, terms in [("without 2012", "female"), ("with 2012", "female + romney")]:
        formula = f"response ~ {terms} + (1 | cd) + (1 | educ) + (1 | age)"
        fit = survey.integrate(formula, census, panel, method="multilevel", rng=1)
        means = fit.mean(by="cd")
        sample = panel.assign(romney=panel["cd"].map(romney))
        theirs = lme4_means(formula, sample, cells.rename(columns={"count": "units"}), "cd", True)
        errors[name] = {
            "RMSE": 100 * _rmse(means.estimate - truth),
            "lme4's RMSE": 100 * _rmse(theirs - truth),
            "mean error": 100 * (means.estimate - truth).mean(),
            "districts covered": covers(means, truth.to_numpy()).sum(),
        }
    table |= {"estimate": means.estimate, "lower": means.lower, "upper": means.upper}
    show(f"Clinton's share in Georgia's districts, from {len(panel)} rows", 100 * pd.DataFrame(table), 1)
    show("Errors", pd.DataFrame(errors).T, 1)
    print(fit.mean())


def main() -> None:
    run_parts(__doc__, 100, [states, scores, prices, held_out, simulated, georgia])


if __name__ == "__main__":
    launch(__spec__)
