"""Coverage when values are deleted at random (MAR) from samples of real populations, beside mice."""

import functools

import numpy as np
import pandas as pd
from scipy import special

from benchmarks import populations
from benchmarks.common import arguments, launch, show
from surveymiss import missing

SIZE, REPLICATES, IMPUTATIONS = 500, 49, 20
TARGETS = ["mean", "P10", "P50", "P90", "slope"]

_MICE = """function(data, method, several, seed) {
    # One incomplete column needs no cycling.
    cycles <- if (several) 5 else 1
    fit <- suppressWarnings(mice::mice(data, method = method, maxit = cycles, seed = seed, print = FALSE))
    mice::complete(fit, "long")
}"""


def repetition_of(rng: np.random.Generator) -> int:
    """The number of the repetition that `compare_imputations` made this generator for.

    Samples are seeded by it, so that other studies can use the very same ones.
    """
    return rng.bit_generator.seed_seq.spawn_key[1]


class Problem:
    """The outcome's mean, its shares below three population quantiles, and its slope on the first driver."""

    def __init__(self, name: str) -> None:
        self.population = population = populations.load(name)
        numeric = population.data[list(population.covariates)].select_dtypes("number")
        self.driver = numeric.corrwith(pd.Series(population.u)).abs().idxmax()
        self.cuts = np.quantile(population.data[population.outcome], [0.1, 0.5, 0.9])
        self.truth = self.statistic(population.data, np.ones(len(population.data)))

    def sample(self, several: bool, seed: int, size: int = SIZE) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
        """The full data, the observed, and the incomplete columns.

        About 35% of outcomes go, more as the drivers rise. With `several`, so do 20% of two covariates.
        """
        population, rng = self.population, np.random.default_rng(seed)
        rows = rng.integers(len(population.data), size=size)
        data, u, v = population.data.iloc[rows].reset_index(drop=True), population.u[rows], population.v[rows]
        data = data.astype(dict.fromkeys(data.select_dtypes(exclude="number"), "category"))
        chances = {population.outcome: special.expit(-0.7 + 0.8 * u + 0.4 * v * (not several))}
        if several:
            first, second, *_ = (name for name in population.covariates if name != self.driver)
            chances = {first: special.expit(-1.5 + 0.5 * u), second: special.expit(-1.5 - 0.5 * u)} | chances
        gaps = {name: data[name].mask(rng.random(size) < chance) for name, chance in chances.items()}
        return data, data.assign(**gaps), list(chances)

    def statistic(self, frame: pd.DataFrame, weights: np.ndarray) -> np.ndarray:
        y, x = (frame[name].to_numpy(float) for name in (self.population.outcome, self.driver))
        shares = weights / weights.sum()
        x = x - shares @ x
        return np.array([shares @ y, *(shares @ (y[:, None] <= self.cuts)), shares @ (x * y) / (shares @ x**2)])

    def analysis(self, data: pd.DataFrame) -> tuple[list[float], np.ndarray, int]:
        """The same for every imputer, with a sandwich variance for the slope."""
        y, x = (data[name].to_numpy(float) for name in (self.population.outcome, self.driver))
        x = x - x.mean()
        slope, leverage = x @ y / (x @ x), 1 / len(x) + x**2 / (x @ x)
        influence = x * (y - y.mean() - slope * x) / (1 - leverage) / x.var()
        columns = np.column_stack([y, y[:, None] <= self.cuts, influence])
        return [*columns[:, :-1].mean(axis=0), slope], columns.var(axis=0, ddof=1) / len(y), len(y) - 2

    def model(self, data: pd.DataFrame, **options) -> missing.PatternMixture:
        """The outcome is drawn last."""
        columns = [name for name in (*self.population.covariates, self.population.outcome) if data[name].hasnans]
        return missing.PatternMixture(data, columns, given=[name for name in data if name not in columns], **options)

    def by_donors(self, data: pd.DataFrame, rng: np.random.Generator, imputations: int = IMPUTATIONS, **options):
        return self.model(data, **options).impute(imputations, proper=True, rng=repetition_of(rng))

    def by_bootstrap(self, data: pd.DataFrame, rng: np.random.Generator):
        return self.model(data).estimate(self.statistic, draws=3, bootstrap=REPLICATES, rng=repetition_of(rng))

    def compare(self, several: bool, methods: dict, repetitions: int, jobs: int = 1) -> pd.DataFrame:
        """For each method and target: the coverage, the bias and the width."""
        study = missing.compare_imputations(
            lambda n, rng: self.sample(several, repetition_of(rng), n)[0],
            n=SIZE,
            delete=lambda frame, rng: self.sample(several, repetition_of(rng), len(frame))[1],
            methods=methods,
            analysis=self.analysis,
            truth=self.truth,
            repetitions=repetitions,
            rng=0,
            n_jobs=jobs,
        )
        found = study.to_pandas().assign(term=TARGETS * len(methods)).set_index(["method", "term"])
        rows = {"coverage": 100 * found["coverage"], "bias / SD": found["bias"] / found["empirical_se"]}
        rows |= {"width / RMSE": found["width"] / found["rmse"], "failures": found["failures"]}
        return pd.DataFrame(rows)


problem = functools.cache(Problem)


@functools.cache
def _mice():
    from rpy2 import robjects

    return robjects.r(_MICE)


def _by_mice(method: str, data: pd.DataFrame, rng: np.random.Generator) -> list[pd.DataFrame]:
    import rbridge

    several = bool(data.isna().any().sum() > 1)
    long = rbridge.from_r(_mice()(rbridge.to_r(data), method, several, repetition_of(rng)))
    return [frame for _, frame in long.groupby(".imp")]


def study(name: str, several: bool, methods: list[str], repetitions: int, jobs: int = 1) -> pd.DataFrame:
    own = problem(name)
    every = {"undeleted": "full_data", "bootstrap": own.by_bootstrap, "rubin": own.by_donors}
    every["matching"] = functools.partial(own.by_donors, conditional="matching")
    every |= {method: functools.partial(_by_mice, method) for method in ("pmm", "cart")}
    return own.compare(several, {method: every[method] for method in methods}, repetitions, jobs)


def main() -> None:
    methods = ("undeleted", "bootstrap", "rubin", "matching", "pmm", "cart")
    sets, layouts = ("tuned", "held_out"), ("one", "several")
    options = arguments(__doc__, 500, methods + sets + layouts)

    def chosen(among):
        return [part for part in among if part in options.parts] or among

    for which in chosen(sets):
        for layout in chosen(layouts):
            for name in populations.TUNED_ON if which == "tuned" else populations.HELD_OUT:
                table = study(name, layout == "several", chosen(methods), options.repetitions, options.jobs)
                show(f"{name}, {layout} incomplete, {options.repetitions} repetitions", table)


if __name__ == "__main__":
    launch(__spec__)
