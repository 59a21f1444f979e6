"""Bias and coverage after ChainedEquations, beside R's mice and smcfcs on the same samples.

Each makes 5 imputations, with its own default cycles. The peers are slow, so they get only the first samples, as many
as the environment variable PEER_REPETITIONS says.
"""

import os
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import chained_data
from benchmarks.chained_data import from_r
from benchmarks.common import launch, reference, repeat, run_parts, show
from surveymiss import datasets, missing, survey, survival

IMPUTATIONS = 5
PEER_REPETITIONS = int(os.environ.get("PEER_REPETITIONS", "40"))
_COX = {"time": "time", "event": "died"}


def ours(frame, rng, **model):
    return missing.ChainedEquations(frame, **model).impute(IMPUTATIONS, rng=rng)


def peer(package: str, **model):
    import rbridge

    return rbridge.imputer(package, imputations=IMPUTATIONS, **model)


def least_squares(y, *predictors):
    """The slopes, and their variances by the sandwich, since no real population has constant variance."""
    matrix, y = np.column_stack([np.ones(len(y)), *predictors]).astype(float), np.asarray(y, dtype=float)
    projection = np.linalg.pinv(matrix)
    coefficients, leverage = projection @ y, (projection.T * matrix).sum(axis=1)
    return coefficients[1:], (projection**2 @ ((y - matrix @ coefficients) ** 2 / (1 - leverage)))[1:]


def summaries(frame, mean: str, share: tuple, slope: tuple[str, ...]):
    """A mean, a share, and the first slope of a regression."""
    values, marks = frame[mean].to_numpy(float), (frame[share[0]] == share[1]).to_numpy(float)
    slopes, variances = least_squares(*(frame[name] for name in slope))
    estimates = pd.Series([values.mean(), marks.mean(), slopes[0]], ["mean", "share", "slope"])
    return estimates, [values.var(ddof=1) / len(frame), marks.var(ddof=1) / len(frame), variances[0]], len(frame) - 1


def compare(title: str, population, repetitions: int, jobs: int, methods: dict, peers: dict, **study) -> None:
    tables = []
    for own, count in ((methods, repetitions), (peers, min(repetitions, PEER_REPETITIONS))):
        if own and count:
            found = missing.compare_imputations(population, methods=own, repetitions=count, rng=1, n_jobs=jobs, **study)
            tables.append(found.to_pandas().assign(samples=count))
    table = pd.concat(tables)
    table = table.assign(bias_in_sd=table.bias / table.empirical_se, se_over_sd=table.model_se / table.empirical_se)
    shown = ["bias", "empirical_se", "bias_in_sd", "se_over_sd", "coverage", "failures", "warnings", "samples"]
    show(title, table.set_index(["term", "method"]).sort_index().filter(shown), 3)


def with_mice(title: str, population, repetitions: int, jobs: int, **study) -> None:
    peers = {"mice": peer("mice")} if PEER_REPETITIONS else {}
    compare(title, population, repetitions, jobs, {"ours": ours, "no gaps": "full_data"}, peers, **study)


def questionnaire(repetitions: int, jobs: int) -> None:
    items = chained_data.bfi()
    analysis = partial(summaries, mean="N1", share=("N2", 6), slope=("N2", "N1"))

    def delete(frame, rng):
        return frame.mask(rng.random(frame.shape) < 0.15)

    with_mice("bfi, 15% deleted", items, repetitions, jobs, n=500, delete=delete, analysis=analysis)


def schools(repetitions: int, jobs: int) -> None:
    """The gaps in one column depend on another that has gaps."""
    population = datasets.api()[["api00", "meals"]].assign(poor=lambda d: d.meals > 50)
    centre, scale = population.api00.mean(), population.api00.std()

    def delete(frame, rng):
        score = frame.api00.mask(rng.random(len(frame)) < 0.3)
        is_lost = rng.random(len(frame)) < special.expit(-0.5 + 1.5 * (score - centre) / scale)
        return frame.assign(api00=score, meals=frame.meals.mask(is_lost))

    def analysis(frame):
        return summaries(frame.assign(poor=frame.meals > 50), "api00", ("poor", True), ("api00", "meals"))

    population = population.drop(columns="poor")
    with_mice("Schools", population, repetitions, jobs, n=500, delete=delete, analysis=analysis)


def _typed(frame: pd.DataFrame, **orders: list[str]) -> pd.DataFrame:
    return frame.astype({name: pd.CategoricalDtype(levels, ordered=True) for name, levels in orders.items()})


def _amputed(title: str, population: pd.DataFrame, repetitions: int, jobs: int, **analysis) -> None:
    """mice's ampute with its defaults: half the rows lose one value, the likelier the higher their other values."""
    from rpy2 import robjects

    ampute = robjects.r("function(x, seed) { set.seed(seed); as.numeric(is.na(mice::ampute(matrix(x, 500))$amp)) }")

    def delete(frame, rng):
        codes = frame.apply(lambda own: own if own.dtype.kind in "fi" else own.astype("category").cat.codes)
        gaps = ampute(robjects.FloatVector(codes.to_numpy(float).T.ravel()), int(rng.integers(2**31)))
        return frame.mask(np.array(list(gaps)).reshape(-1, len(frame)).T > 0)

    # R is not shipped to workers.
    with_mice(title, population, repetitions, 1, n=500, delete=delete, analysis=partial(summaries, **analysis))


def amputed(repetitions: int, jobs: int) -> None:
    wages = chained_data.wages().join(from_r("AER", "CPS1988")[["region", "parttime"]])
    analysis = {"mean": "log_wage", "share": ("region", "south"), "slope": ("log_wage", "education", "experience")}
    _amputed("CPS1988", wages, repetitions, jobs, **analysis)
    visits = from_r("AER", "NMES1988")[["visits", "health", "chronic", "school", "insurance"]]
    analysis = {"mean": "visits", "share": ("health", "poor"), "slope": ("visits", "chronic", "school")}
    _amputed("NMES1988", _typed(visits, health=["poor", "average", "excellent"]), repetitions, jobs, **analysis)
    blood = reference("nhanes_2017_2020.csv")[["triglycerides", "female", "age", "hdl", "bmi"]]
    analysis = {"mean": "triglycerides", "share": ("female", 1), "slope": ("hdl", "bmi", "age")}
    _amputed("NHANES 2017-2020", blood, repetitions, jobs, **analysis)


def held_out(repetitions: int, jobs: int) -> None:
    """Three populations that played no part in any choice of method or constant."""
    stones = from_r("ggplot2", "diamonds")[["price", "carat", "depth", "cut"]]
    stones = _typed(stones, cut=["Fair", "Good", "Very Good", "Premium", "Ideal"])
    _amputed("diamonds", stones, repetitions, jobs, mean="price", share=("cut", "Ideal"), slope=("price", "carat"))
    pupils = from_r("AER", "CollegeDistance")[["score", "education", "distance", "ethnicity", "fcollege"]]
    analysis = {"mean": "score", "share": ("ethnicity", "hispanic"), "slope": ("education", "score", "distance")}
    _amputed("CollegeDistance", pupils, repetitions, jobs, **analysis)
    serum = from_r("survival", "flchain")[["age", "sex", "kappa", "lambda", "death"]]
    _amputed("flchain", serum, repetitions, jobs, mean="kappa", share=("death", 1), slope=("lambda", "age"))


def clustered(repetitions: int, jobs: int) -> None:
    """40 school districts, the larger the likelier, and 10 schools in each."""
    population = datasets.api()[["api00", "meals", "ell", "awards", "dnum"]].dropna()
    members = list(population.groupby("dnum").indices.values())
    sizes = np.array([len(rows) for rows in members])
    chances = sizes**0.7 / (sizes**0.7).sum()
    values = population.drop(columns="dnum")

    def draw(n, rng):
        districts = rng.choice(len(sizes), n // 10, p=chances)
        sample = values.iloc[np.concatenate([rng.choice(members[each], 10) for each in districts])]
        weights = np.repeat((sizes / chances)[districts], 10)
        return sample.assign(w=weights, psu=np.arange(n) // 10).reset_index(drop=True)

    def analysis(frame):
        w = (frame.w / frame.w.sum()).to_numpy()
        y, x, won = frame.api00.to_numpy(float), frame.meals.to_numpy(float), (frame.awards == "Yes").to_numpy(float)
        dy, dx = y - w @ y, x - w @ x
        slope = w @ (dx * dy) / (w @ dx**2)
        influence = [dy, won - w @ won, dx * (dy - slope * dx) / (w @ dx**2)]
        totals = np.array([np.bincount(frame.psu, w * own) for own in influence])
        estimates, psus = pd.Series([w @ y, w @ won, slope], ["mean", "share", "slope"]), totals.shape[1]
        return estimates, psus * totals.var(axis=1, ddof=1), psus - 1

    def with_design(frame, rng):
        return ours(survey.Design(frame, weights="w", clusters="psu"), rng)

    def flat(imputer, frame, rng):
        return [own.assign(w=frame.w, psu=frame.psu) for own in imputer(frame[list(values)], rng)]

    truth = analysis(values.assign(w=1.0, psu=np.arange(len(values))))[0].tolist()
    delete = partial(missing.ampute, columns=["api00", "meals", "awards"], share=0.3, mechanism="mar", given="ell")
    methods = {"ours": with_design, "no gaps": "full_data"}
    peers = {"mice": partial(flat, peer("mice"))} if PEER_REPETITIONS else {}
    study = {"n": 400, "delete": delete, "analysis": analysis, "truth": truth}
    compare("A clustered survey", draw, repetitions, jobs, methods, peers, **study)


def _with_smcfcs(title: str, population, repetitions: int, jobs: int, model: dict, **study) -> None:
    methods = {"ours": partial(ours, **model), "no gaps": "full_data"}
    hazard = {name: model[name] for name in _COX if name in model}
    peers = {"no analysis=": ours}
    if PEER_REPETITIONS:
        peers |= {"smcfcs": peer("smcfcs", **model), "mice": peer("mice", **hazard)}
    compare(title, population, repetitions, jobs, methods, peers, **study)


def cox(repetitions: int, jobs: int) -> None:
    analysis, model = partial(survival.cox, formula="~ x + z", **_COX), {"analysis": "~ x + z", **_COX}
    study = {"n": 500, "delete": chained_data.delete_covariate, "analysis": analysis, "truth": {"x": 1.0, "z": 0.5}}
    _with_smcfcs("Cox, a normal covariate", chained_data.cox_sample, repetitions, jobs, model, **study)


def square(repetitions: int, jobs: int) -> None:
    def analysis(frame):
        slopes, variances = least_squares(frame.log_wage, frame.education, frame.experience, frame.experience**2 / 100)
        return pd.Series(slopes, ["education", "experience", "square"]), variances, len(frame) - 4

    delete = partial(missing.ampute, columns="experience", share=0.3, mechanism="mar", given="log_wage")
    model = {"analysis": "log_wage ~ education + experience + I(experience**2)"}
    _with_smcfcs("CPS1988", chained_data.wages(), repetitions, jobs, model, n=500, delete=delete, analysis=analysis)


def interaction(repetitions: int, jobs: int) -> None:
    def population(n, rng):
        z = rng.normal(size=n)
        x = 0.5 * z + np.sqrt(0.75) * rng.normal(size=n)
        return pd.DataFrame({"x": x, "z": z, "y": x + z + x * z + 2 * rng.normal(size=n)})

    def analysis(frame):
        slopes, variances = least_squares(frame.y, frame.x, frame.z, frame.x * frame.z)
        return pd.Series(slopes, ["x", "z", "x:z"]), variances, len(frame) - 4

    delete = partial(missing.ampute, columns=["x", "z"], share=0.25, mechanism="mar", given="y")
    study = {"n": 500, "delete": delete, "analysis": analysis, "truth": [1.0, 1.0, 1.0]}
    _with_smcfcs("An interaction", population, repetitions, jobs, {"analysis": "y ~ x * z"}, **study)


def _warned(noise: float, seed: int) -> dict[str, float]:
    """Two parts and their total, which is missing whenever either is. The less noise it has, the slower the chains."""
    rng = np.random.default_rng(seed)
    a, b, errors = rng.normal(size=(3, 500))
    gaps = rng.random((2, 500)) < [[0.2], [0.3]]
    frame = pd.DataFrame({"a": a, "b": b, "total": a + b + noise * errors}).mask(np.vstack([gaps, gaps.any(0)]).T)
    found = ours(frame, rng).diagnostics().to_pandas()
    return {"not converged": found["note"].astype(bool).any(), "r_hat": found["r_hat"].max()}


def convergence(repetitions: int, jobs: int) -> None:
    rates = {
        noise: pd.DataFrame(repeat(partial(_warned, noise), repetitions, jobs)).mean() for noise in (0, 0.1, 0.3, 1)
    }
    show("The check of convergence, by the SD of the noise in a total", pd.DataFrame(rates).T)


def main() -> None:
    run_parts(
        __doc__, 300, [questionnaire, schools, amputed, clustered, held_out, cox, square, interaction, convergence]
    )


if __name__ == "__main__":
    launch(__spec__)
