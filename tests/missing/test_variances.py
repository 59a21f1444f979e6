"""The bootstrap, the jackknife and Rubin's rules, each against an independent figure."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks import departure_study as study
from benchmarks.common import repeat
from surveymiss import DataError, DataWarning, missing, survey
from surveymiss._core import slow


def linear(size=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=size), "arm": np.resize(["a", "b"], size)})
    return data.assign(y=(data["x"] + rng.normal(size=size)).mask(rng.random(size) < 0.4))


def mean_of_y(frame, weights):
    return np.average(frame["y"], weights=weights)


MODELS = {
    "donors": lambda data, **options: missing.PatternMixture(data, "y", given="x", **options),
    "gaussian": lambda data, **options: missing.PatternMixture(data, "y", given="x", conditional="gaussian", **options),
    "graph": lambda data, **options: missing.GraphModel(data, "y", "complete", given="x", **options),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("variance", ["bootstrap", "jackknife", "rubin"])
def test_the_mean_has_the_regression_estimators_variance(name, variance):
    data = linear(250)
    fit = smf.ols("y ~ x", data).fit()
    expected = np.sqrt(fit.scale / fit.nobs + fit.params["x"] ** 2 * data["x"].var() / len(data))
    found = MODELS[name](data).mean(variance=variance, bootstrap=200, rng=1)
    assert found.se == pytest.approx(expected, rel=0.15)
    assert variance == "bootstrap" or variance in found.method.lower()


@pytest.mark.parametrize(
    "call",
    [
        lambda model, **options: model.contrast("a", "b", **options),
        lambda model, **options: model.cdf("y", [-1, 0], **options),
        lambda model, **options: model.estimate(mean_of_y, **options),
        lambda model, **options: model.solve(lambda frame, mean: frame["y"] - mean[0], [0], **options),
        lambda model, **options: model.regress("y ~ x + arm", **options),
        lambda model, **options: model.pdf({"y": [0]}, **options),
        lambda model, **options: model.quantile("y", 0.5, **options),
    ],
)
def test_every_estimator_has_rubins_variance(call):
    model = MODELS["gaussian"](linear(), groups="arm")
    pooled, resampled = (
        call(model, variance=v, draws=d, bootstrap=150, rng=1) for v, d in [("rubin", 30), ("bootstrap", 5)]
    )
    assert pooled.estimate == pytest.approx(resampled.estimate, abs=0.5 * resampled.se.max())
    assert 0.75 < np.mean(pooled.se / resampled.se) < 1.45 and pooled.to_pandas()["fmi"].between(0, 1).all()


def test_rubins_variance_is_that_of_pooling_by_hand():
    model = MODELS["donors"](linear())
    ours = model.regress("y ~ x", variance="rubin", draws=150, rng=1)
    fits = model.impute(150, proper=True, rng=2).apply(lambda frame: smf.ols("y ~ x", frame).fit(cov_type="HC2"))
    assert ours.se == pytest.approx(missing.pool(fits).se, rel=0.08)


def test_supplied_replicates_are_as_wide_as_the_design_with_many_covariates():
    def errors(seed):
        rng, names = np.random.default_rng(seed), list("abcdef")
        data = pd.DataFrame(rng.normal(size=(300, 6)), columns=names).assign(psu=np.arange(300) // 6, w=5.0)
        data["y"] = (0.3 * data[names].sum(axis=1) + rng.normal(size=300)).mask(rng.random(300) < 0.5)
        design = survey.Design(data.assign(pair=data["psu"] // 2), weights="w", clusters="psu", strata="pair")
        supplied = [*map(design.to_replicates, ("jackknife", "fay")), design.to_replicates("bootstrap", rng=1)]
        models = (missing.PatternMixture(each, "y", given=names) for each in (design, *supplied))
        return [model.mean(draws=3, bootstrap=60, rng=seed).se[0] for model in models]

    # One sample's 28 half-samples give an SE only to 14%, so this averages over samples.
    own, *supplied = np.mean([errors(seed) for seed in range(5)], axis=0)
    assert supplied == pytest.approx([own] * 3, rel=0.15)


@pytest.mark.simulation
@pytest.mark.parametrize(
    ("once", "variance"),
    [(study.slope_once, 1 / 240), (study.clusters_once, 0.25 / 800 + 0.3 / 40 + 0.7 / 480)],
    ids=["slope", "clusters"],
)
def test_proper_imputations_have_the_variance_that_theory_gives(once, variance):
    assert study.cell(once, 30)["mean SE"] == pytest.approx(np.sqrt(variance), rel=0.08)


@pytest.mark.simulation
def test_rubins_variance_under_a_shift_is_the_spread_between_samples():
    def estimate(seed):
        model = MODELS["donors"](study.half_missing("skewed", seed), shift={"y": 1})
        return model.mean(draws=20, bootstrap=0, rng=seed).estimate[0]

    found = study.cell(functools.partial(study.shift_once, "skewed", "rubin"), 15)
    assert found["mean SE"] == pytest.approx(np.std(repeat(estimate, 400)), rel=0.12)


def test_a_correction_leaves_the_variance_of_schools_that_refuse():
    # The 54 schools that respond are a simple random sample of the 100, whose means have a variance of 1.1.
    # Over 16 samples the mean SE has an error of 4%. With no allowance for the schools the ratio would be 0.5.
    assert study.cell(study.schools_once, 16)["mean SE"] / np.sqrt(0.46 * 1.1 / 54) == pytest.approx(1, abs=0.12)


def test_imputations_that_ignore_clusters_say_so():
    rng, data = np.random.default_rng(0), linear(800).assign(psu=np.arange(800) // 20, w=2.0)
    MODELS["graph"](survey.Design(data, weights="w", clusters="psu")).impute(proper=True, rng=1)
    data["y"] += rng.normal(size=40)[data["psu"]]
    with pytest.warns(DataWarning, match="alike within PSUs"):
        MODELS["graph"](survey.Design(data, weights="w", clusters="psu")).impute(proper=True, rng=1)


def test_a_long_run_names_the_quicker_route(monkeypatch):
    monkeypatch.setattr(slow, "_LONG_SECONDS", 1e-4)
    with pytest.warns(UserWarning, match="will take about .* variance='rubin' is the quicker route"):
        MODELS["donors"](linear()).mean(bootstrap=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bootstrap": 10**8}, "above the limit"),
        ({"variance": "sandwich"}, "not an option"),
        ({"variance": "rubin", "method": "ipw"}, "does not make"),
        ({"variance": "rubin", "draws": 1}, "at least 2"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(DataError, match=message):
        MODELS["graph"](linear()).mean(**options)


def test_a_band_over_independent_groups_is_sidaks():
    data = pd.DataFrame({"y": np.random.default_rng(0).normal(size=120), "g": np.arange(120) % 3})
    model = missing.PatternMixture(data, "y", groups="g")
    band, pointwise = (model.cdf("y", 0, variance="jackknife", simultaneous=each) for each in (True, False))
    stretch = (band.upper - band.lower) / (pointwise.upper - pointwise.lower)
    # The normal quantiles for 0.95 ** (1 / 3) and for 0.95.
    assert stretch == pytest.approx([2.388 / 1.960] * 3, rel=0.02)
