"""model.regress, against statsmodels and against the same equations solved by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats

from surveymiss import DataError, missing, survey

POINT = {"bootstrap": 0, "rng": 1}


def frames(size=300):
    rng = np.random.default_rng(0)
    full = pd.DataFrame({"x": rng.normal(size=size), "arm": np.resize(["drug", "placebo"], size)})
    full["a"] = full["x"] + rng.normal(size=size)
    full["b"] = 0.5 * full["a"] - (full["arm"] == "drug") + rng.normal(size=size)
    full["ill"] = 1.0 * (rng.random(size) < special.expit(full["x"] - (full["arm"] == "drug")))
    gaps = rng.random(size) < special.expit(full["x"] - 1)
    return full, full.assign(b=full["b"].mask(gaps), ill=full["ill"].mask(gaps))


def model_of(kind, data, columns, **options):
    if kind == "graph":
        return missing.GraphModel(data, columns, "complete", given="x", groups="arm", **options)
    return missing.PatternMixture(data, columns, given="x", groups="arm", **options)


@pytest.mark.parametrize("kind", ["donors", "graph"])
@pytest.mark.parametrize(("outcome", "family", "fitter"), [("b", "linear", smf.ols), ("ill", "logistic", smf.logit)])
def test_complete_data_give_statsmodels_fit(kind, outcome, family, fitter):
    full, formula = frames()[0], f"{outcome} ~ arm + x"
    theirs = fitter(formula, full).fit(**({"disp": 0} if family == "logistic" else {}))
    ours = model_of(kind, full, outcome).regress(formula, family=family, variance="rubin", draws=2, rng=1)
    assert ours.keys["term"].tolist() == theirs.params.index.tolist()
    assert ours.estimate == pytest.approx(theirs.params.to_numpy(), rel=1e-6)
    # The logistic fit has a sandwich variance.
    assert ours.se == pytest.approx(theirs.bse.to_numpy(), rel=1e-8 if family == "linear" else 0.08)
    assert ours.to_pandas()["p_value"].tolist() == pytest.approx(2 * stats.t.sf(abs(ours.estimate / ours.se), ours.df))
    adjusted = [theirs.predict(full.assign(arm=arm)).mean() for arm in ("drug", "placebo")]
    assert ours.margins().estimate == pytest.approx(adjusted, rel=1e-6)


@pytest.mark.parametrize(("kind", "method"), [("donors", None), ("graph", "robust"), ("graph", "ipw")])
@pytest.mark.parametrize(("outcome", "family", "covariate"), [("a", "linear", "b"), ("ill", "logistic", "a")])
def test_the_fit_solves_its_estimating_equations(kind, method, outcome, family, covariate):
    def scores(rows, beta):
        x = np.column_stack([np.ones(len(rows)), rows[covariate]])
        mean = x @ beta if family == "linear" else special.expit(x @ beta)
        return x * (rows[outcome].to_numpy(float) - mean)[:, None]

    model, options = model_of(kind, frames()[1], [outcome, covariate]), POINT | {"method": method}
    options |= {} if method == "ipw" else {"draws": 3}
    found = model.regress(f"{outcome} ~ {covariate}", family=family, **options)
    assert found.estimate == pytest.approx(model.solve(scores, [0, 0], **options).estimate, abs=1e-6)


@pytest.mark.parametrize("kind", ["donors", "graph"])
def test_conditional_means_are_the_limit_of_draws(kind):
    model = model_of(kind, frames()[1], ["a", "b"], conditional="gaussian")
    exact = model.regress("b ~ arm + x", **POINT).to_pandas()
    drawn = model.regress("I(b ** 1) ~ arm + x", draws=200, **POINT).to_pandas()
    assert "mc_se" not in exact and (abs(exact["estimate"] - drawn["estimate"]) < 4 * drawn["mc_se"]).all()


@pytest.mark.parametrize("dtype", [str, "category"])
def test_the_effect_at_every_visit_is_against_the_reference(dtype):
    data = frames()[1].astype({"arm": dtype})
    model = model_of("donors", data, ["a", "b"], conditional="gaussian", reference="placebo")
    every = model.regress("~ arm + x", term="arm", **POINT)
    assert every.keys["outcome"].tolist() == ["a", "b"] and set(every.keys["term"]) == {"arm[T.drug]"}
    assert every.estimate[1] == pytest.approx(model.regress("b ~ arm + x", term="arm", **POINT).estimate[0])
    assert every.margins().estimate.reshape(2, 2) @ [1, -1] == pytest.approx(every.estimate)


def test_a_responder_analysis_of_a_score():
    full, data = frames(2000)
    found = model_of("donors", data, ["a", "b"]).regress("I(b <= -1) ~ arm + x", family="logistic", draws=5, **POINT)
    expected = smf.logit("low ~ arm + x", full.assign(low=1 * (full["b"] <= -1))).fit(disp=0)
    assert (abs(found.estimate - expected.params) < 2 * expected.bse).all()


@pytest.mark.parametrize("variance", ["bootstrap", "rubin"])
def test_a_survey_gives_the_clustered_variance(variance):
    full = frames()[0].sort_values("b").assign(psu=np.arange(300) // 6, w=lambda d: 1 + d["psu"] % 3)
    model = missing.PatternMixture(survey.Design(full, weights="w", clusters="psu"), "b", given="x")
    found = model.regress("b ~ x", variance=variance, draws=4, bootstrap=300, rng=1)
    expected = smf.wls("b ~ x", full, weights=full["w"]).fit(cov_type="cluster", cov_kwds={"groups": full["psu"]})
    assert found.estimate == pytest.approx(expected.params.to_numpy())
    assert found.se == pytest.approx(expected.bse.to_numpy(), rel=0.15) and (found.df <= 49).all()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("b ~ arm + a", {}, "Add it to given="),
        ("b ~ arm", {"term": "army"}, "no term 'army'"),
        ("b ~ arm", {"family": "poisson"}, "not an option"),
        ("b ~ arm", {"family": "logistic"}, "outcome with two levels"),
        ("I(x > 0) ~ x", {"family": "logistic"}, "Separation"),
        ("b ~ x + I(2 * x)", {}, "collinear"),
        ("~ b", {}, "has no outcome"),
    ],
)
def test_bad_input(formula, options, message):
    with pytest.raises(DataError, match=message):
        model_of("donors", frames()[1], "b").regress(formula, draws=1, **POINT, **options)


def test_adjusted_means_need_the_groups_as_a_term():
    with pytest.raises(DataError, match="Adjusted means need"):
        model_of("donors", frames()[1], "b").regress("b ~ x", draws=1, **POINT).margins()
