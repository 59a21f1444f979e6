"""analysis=, clusters and surveys, in samples large enough to show a known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special

from benchmarks import chained_data
from surveymiss import DataError, DataWarning, missing, survey, survival
from surveymiss.missing import ChainedEquations

COX = {"time": "time", "event": "died"}


def covariates(rng, size=8000):
    z = rng.normal(size=size)
    return pd.DataFrame({"x": 0.5 * z + 0.75**0.5 * rng.normal(size=size), "z": z})


def once(data, **options):
    return ChainedEquations(data, **{"cycles": 5, "candidates": 10} | options).impute(1, rng=1)[0]


@pytest.mark.parametrize("analysis", ["~ x + z", None])
def test_cox(analysis):
    rng = np.random.default_rng(1)
    data = chained_data.delete_covariate(chained_data.cox_sample(8000, rng), rng)
    completed = once(data.assign(died=data["died"] + 1), analysis=analysis, **COX, event_value=2)
    assert survival.cox(completed, "~ x + z", **COX, event_value=2).estimate == pytest.approx([1, 0.5], abs=0.06)


def test_a_cox_model_warns_of_imputations_that_ignored_it():
    rng = np.random.default_rng(1)
    data = chained_data.delete_covariate(chained_data.cox_sample(200, rng), rng)
    with pytest.warns(DataWarning, match="hazard"):
        survival.cox(ChainedEquations(data, cycles=1).impute(2, rng=1), "~ x + z", **COX)
    survival.cox(ChainedEquations(data, **COX, cycles=2).impute(2, rng=1), "~ x + z", **COX)


@pytest.mark.parametrize(
    ("family", "fit", "outcome"),
    [
        ("linear", smf.ols, lambda rng, eta: rng.normal(eta)),
        ("logistic", smf.logit, lambda rng, eta: 1.0 * (rng.logistic(eta) > 0)),
        ("poisson", smf.poisson, lambda rng, eta: rng.poisson(np.exp(eta))),
    ],
)
def test_an_interaction_with_a_category_and_gaps_in_every_column(family, fit, outcome):
    rng = np.random.default_rng(1)
    data = covariates(rng).assign(z=lambda d: np.where(d["z"] > 0, "b", "a"))
    data["y"] = outcome(rng, data["x"] * np.where(data["z"] == "b", 1, -0.5))
    completed = once(data.mask(rng.random(data.shape) < [0.3, 0.2, 0.1]), analysis="y ~ x * z", family=family)
    found = fit("y ~ x * z", completed.astype({"z": object})).fit(disp=0).params
    assert found["x:z[T.b]"] == pytest.approx(1.5, abs=0.15)
    assert set(completed["y"]) <= set(data["y"])


@pytest.mark.parametrize(
    "options",
    [
        {"analysis": "np.log(y) ~ x + I(x**2)"},
        {"analysis": "np.log(y) ~ poly(x, 2)", "methods": {"x": "gaussian"}},
        {"analysis": "np.log(y) ~ x + square", "derived": {"square": lambda d: d["x"] ** 2}},
    ],
)
def test_a_square_and_a_column_that_the_analysis_lacks(options):
    rng = np.random.default_rng(1)
    data = covariates(rng)
    data["y"] = np.exp(0.5 * data["x"] ** 2 + data["z"] + rng.normal(size=len(data)))
    data = missing.ampute(data, "x", share=0.4, mechanism="mar", given="z", rng=1)
    found = smf.ols("np.log(y) ~ x + I(x**2) + z", once(data, **options)).fit().params
    assert found.to_numpy() == pytest.approx([0, 0, 0.5, 1], abs=0.07)


def test_candidates_keep_a_point_mass():
    rng = np.random.default_rng(1)
    data = covariates(rng, 4000).assign(x=lambda d: np.exp(d["x"] / 2) * (rng.random(4000) < 0.6))
    data["y"] = data["x"] + rng.normal(size=4000)
    completed = once(data.assign(x=data["x"].mask(data.index < 2000)), analysis="y ~ x + z")
    assert (completed["x"][:2000] == 0).mean() == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"analysis": "~ x"}, "one column on its left"),
        ({"analysis": "time ~ x", **COX}, "A Cox model is given as"),
        ({"analysis": "time ~ x", "family": "logistic"}, "cannot be the outcome"),
        ({"analysis": "time ~ x", "family": "gamma"}, "not an option"),
        ({"analysis": "time ~ x + I(2)"}, "reads no column"),
        ({"analysis": "time ~ xx"}, "Did you mean 'x'"),
        ({"analysis": "time ~ x + time"}, "both as the outcome"),
        ({"analysis": "time ~ x * died", "groups": "died"}, "Take it out of analysis="),
        ({"analysis": "~ z", "time": "x", "event": "died"}, "needs every time and event"),
        ({"analysis": "~ x", "time": "time", "event": "z"}, "event_value="),
        ({"analysis": "time ~ x", "shift": {"x": 1}, "carry_shift": True}, "no effect with analysis="),
    ],
)
def test_bad_analyses(options, message):
    rng = np.random.default_rng(1)
    with pytest.raises(DataError, match=message):
        ChainedEquations(chained_data.delete_covariate(chained_data.cox_sample(50, rng), rng), **options)


def pupils(rng, schools=1500, size=4):
    school = np.repeat(np.arange(schools), size)
    budget, effect = rng.normal(size=(2, schools))[:, school]
    x = rng.normal(size=len(school))
    y = budget + effect + x + rng.normal(size=len(school))
    kind = np.array(list("abc"))[
        (rng.gumbel(size=(len(school), 3)) + 2 * rng.normal(size=(schools, 3))[school]).argmax(1)
    ]
    return pd.DataFrame({"school": school, "budget": budget, "x": x, "y": y, "kind": kind})


def alike(values):
    """The correlation of neighbours in a school."""
    values = np.asarray(values, dtype=float)
    return np.corrcoef(values[::2], values[1::2])[0, 1]


@pytest.mark.parametrize("options", [{}, {"analysis": "y ~ x * budget"}])
def test_clusters_keep_their_correlation_and_their_own_columns(options):
    rng = np.random.default_rng(1)
    full = pupils(rng)
    data = full.mask(rng.random(full.shape) < [0, 0.2, 0.1, 0.4, 0.4])
    data.loc[data["school"] < 400, "budget"] = np.nan
    completed = once(data, clusters="school", cycles=4, **options)
    assert (completed.groupby("school")["budget"].nunique() == 1).all()
    assert completed["budget"][data["budget"].notna()].equals(data["budget"].dropna())
    assert completed[:1600]["y"].corr(completed["budget"]) == pytest.approx(0.5, abs=0.1)
    assert alike(completed.eval("y - x - budget")) == pytest.approx(0.5, abs=0.05)
    assert alike(completed["kind"] == "a") == pytest.approx(alike(full["kind"] == "a"), abs=0.07)


def test_a_slope_between_clusters_may_differ_from_that_within():
    rng = np.random.default_rng(1)
    data = pupils(rng)[["school", "x"]]
    means = data.groupby("school")["x"].transform("mean")
    data["y"] = (data["x"] - 3 * means + rng.normal(size=len(data))).mask(data["school"] < 700)
    completed = once(data, clusters="school", cycles=2).assign(means=means)[:2800]
    assert smf.ols("y ~ x + means", completed).fit().params[1:].tolist() == pytest.approx([1, -3], abs=0.25)


def test_a_column_that_is_constant_within_clusters_by_luck_is_not_theirs():
    data = pd.DataFrame({"home": np.arange(60) // 2, "rare": [1.0, None] + [0.0] * 57 + [None]})
    assert "once for each" not in repr(ChainedEquations(data, clusters="home"))


def test_a_survey_lends_its_weights_and_strata():
    """The oversampled rows have another slope, which only a weighted fit allows for."""
    rng = np.random.default_rng(1)
    x, weights, strata = rng.normal(size=8000), np.tile([1.0, 9.0], 4000), np.arange(8000) // 1000
    y = x * (weights > 1) + 2.0 * (strata % 2) + rng.normal(size=8000)
    data = pd.DataFrame({"x": x, "y": pd.Series(y).mask(rng.random(8000) < 0.5), "w": weights, "s": strata})
    model = ChainedEquations(survey.Design(data, weights="w", strata="s"), cycles=2)
    assert "Complete: 'x'\nRandom effects: the strata" in repr(model)
    fit = survey.as_design(model.impute(2, rng=1)).glm("y ~ x + I(s % 2)")
    observed = smf.wls("y ~ x + I(s % 2)", data, weights=data["w"]).fit().params
    assert fit.estimate == pytest.approx(observed.to_numpy(), abs=0.06)


def test_a_row_of_no_weight_is_imputed_but_never_lends():
    data = pd.DataFrame({"y": [*range(10), 999, None, None], "w": [1] * 10 + [0, 0, 1]})
    assert ChainedEquations(survey.Design(data, weights="w")).impute(30, rng=1).long()["y"].eq(999).sum() == 30


@pytest.mark.simulation
def test_coverage_when_gaps_depend_on_another_incomplete_column():
    from surveymiss import datasets

    population = datasets.api()[["api00", "meals"]]

    def delete(frame, rng):
        score = frame["api00"].mask(rng.random(len(frame)) < 0.3)
        is_lost = rng.random(len(frame)) < special.expit(-0.5 + 1.5 * (score - 665) / 128)
        return frame.assign(api00=score, meals=frame["meals"].mask(is_lost))

    study = missing.compare_imputations(
        population,
        n=300,
        delete=delete,
        methods={"chained": lambda frame, rng: ChainedEquations(frame, cycles=5).impute(4, rng=rng)},
        analysis=lambda frame: (frame.mean(), frame.var() / len(frame)),
        repetitions=80,
        rng=1,
    ).to_pandas()
    assert (study["coverage"] >= 0.88).all() and (study["bias"].abs() < 3 * study["bias_mc_se"]).all()
    assert (study["model_se"] / study["empirical_se"]).between(0.8, 1.25).all()
