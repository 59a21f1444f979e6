"""The variances and tests of `regress`, and data that strain it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from surveymiss import DataError, DataWarning, missing, survey
from surveymiss.missing._analysis.regression import Regressor
from surveymiss.missing._completion import Completion

GAUSSIAN = {"conditional": "gaussian"}


def trial(size=60):
    rng = np.random.default_rng(0)
    base, arm = rng.normal(20, 3, size), np.arange(size) % 3
    v1 = base + arm + rng.normal(size=size)
    v2 = np.where(np.arange(size) % 5 == 4, np.nan, v1 + rng.normal(size=size))
    return pd.DataFrame({"base": base, "arm": np.array([0, 50, 200])[arm], "v1": v1, "v2": v2})


def test_the_sandwich_corrects_for_leverage_by_hand():
    # Two group means, whose HC2 variance is Welch's: 2/2 + 7/3. Without the correction it is 1/2 + 14/9.
    model = missing.PatternMixture({"x": [0, 0, 1, 1, 1], "y": [1.0, 3, 2, 3, 7]}, "y", given="x")
    assert model.regress("y ~ x", variance="rubin", draws=2).se[1] ** 2 == pytest.approx(10 / 3)


def test_days_far_from_zero_are_fitted():
    data = trial().assign(day=20240101 + np.arange(60) % 4)
    far, near = (
        missing.PatternMixture(each, "v2", given="day", **GAUSSIAN).regress("v2 ~ day", variance="jackknife")
        for each in (data, data.assign(day=data["day"] - 20240101))
    )
    assert far.estimate[1] == pytest.approx(smf.ols("v2 ~ I(day - 20240101)", data).fit().params.iloc[1])
    assert far.se[1] == pytest.approx(near.se[1])


def test_separation_is_the_error_that_glm_gives():
    data = trial().assign(high=lambda d: d["base"] > 20, w=1)
    with pytest.raises(DataError, match=r"Separation.*'base'") as ours:
        missing.PatternMixture(data, "high", given=["base", "v1"]).regress("high ~ base", family="logistic")
    with pytest.raises(DataError) as theirs:
        survey.Design(data, weights="w").glm("high ~ base", family="logistic")
    assert str(ours.value) == str(theirs.value)


def test_margins_of_doses_taken_as_a_number_name_the_remedy():
    model = missing.PatternMixture(trial(), ["v1", "v2"], given="base", groups="arm", **GAUSSIAN)
    fit = model.regress("v2 ~ arm + base", bootstrap=0)
    with pytest.warns(DataWarning, match=r"write C\(arm\)"):
        assert "C(arm)" in str(fit.margins())
    assert len(model.regress("v2 ~ C(arm) + base", bootstrap=0).margins()) == 3


def test_a_site_with_one_patient_costs_only_its_own_coefficient():
    data = trial(30).assign(site=["z"] + ["a", "b"] * 14 + ["a"], drug=lambda d: 1.0 * (d["arm"] > 0))
    model, formula = missing.PatternMixture(data, "v1", given=["drug", "site"], **GAUSSIAN), "v1 ~ drug + site"
    left_out = np.array([smf.ols(formula, data.drop(row)).fit().params["drug"] for row in range(30)])
    assert model.regress(formula, term="drug", variance="jackknife").se == pytest.approx(left_out.std() * 29**0.5)
    with pytest.warns(DataWarning, match="rest on one row"):
        assert np.isnan(model.regress(formula, variance="jackknife").se).tolist() == [False, False, False, True]


def test_a_logistic_fit_that_loses_a_level_keeps_the_other_terms():
    data = trial().assign(site=["z"] * 4 + ["a", "b"] * 28, odd=1.0 * (np.arange(60) % 3 > 1))
    model = missing.PatternMixture(data, "odd", given=["base", "site"])
    regressor = Regressor(model._data, "odd ~ base + site", "logistic", None, None)
    rows = Completion.certain(model._data.values, 1.0 * (data["site"] != "z").to_numpy(), np.arange(60))
    expected = smf.logit("odd ~ base + site", data[4:]).fit(disp=0).params[["Intercept", "base", "site[T.b]"]]
    np.testing.assert_allclose(regressor.evaluate(rows), [*expected, np.nan], atol=1e-7)


def test_a_linear_function_of_the_visits_uses_conditional_means():
    model = missing.PatternMixture(trial(), ["v1", "v2"], given="base", groups="arm", **GAUSSIAN)
    level, change = (model.regress(f"{y} ~ C(arm) + base", variance="jackknife") for y in ("v2", "I(v2 - base)"))
    np.testing.assert_allclose(change.estimate, level.estimate - [0, 0, 0, 1], atol=1e-9)
    np.testing.assert_allclose(change.se, level.se)
    for outcome in ("I(100 * (v2 - base) / base)", "{(v1 + v2) / 2}", "I(-v2 * np.log(base))"):
        assert "mc_se" not in model.regress(f"{outcome} ~ base", bootstrap=0).to_pandas()
    for outcome in ("I(v2 * v1)", "I(base / v2)", "np.log(v2)", "I(v2 ** 2)", "I(v2 > 20)"):
        assert "mc_se" in model.regress(f"{outcome} ~ base", bootstrap=0, draws=2, rng=1).to_pandas()


def test_under_rubins_rules_contrasts_and_joint_tests_use_their_own_missing_information():
    model = missing.PatternMixture(trial(), ["v1", "v2"], given="base", groups="arm", **GAUSSIAN)
    options = {"variance": "rubin", "draws": 10, "rng": 1}
    means, direct = model.mean("v2", **options), model.contrast(50, 0, "v2", **options)
    difference = means.contrast({50: 1, 0: -1})
    np.testing.assert_allclose([difference.se, difference.df], [direct.se, direct.df])
    fit = model.regress("v2 ~ C(arm) + base", **options)
    assert "D1" in fit.test("arm").method
    # For one coefficient, D1 is the square of Rubin's t.
    assert fit.test("base").statistic == pytest.approx(fit.test().statistic[-1] ** 2)


def test_a_mean_with_hardly_any_degrees_of_freedom_has_a_note():
    # As in mice's nhanes2, cholesterol is known for only two of the people who are known to have hypertension.
    chl = [187, 187, 113, 184, 118, 187, 238, 206, 204, 218, 199, 229, 131, 284, 186] + [None] * 10
    hyp = ["no"] * 13 + ["yes"] * 4 + [None] * 8
    model = missing.PatternMixture({"hyp": hyp, "chl": chl}, ["hyp", "chl"])
    found = model.mean("chl", by="hyp", variance="rubin", draws=20, rng=1)
    assert found.df[1] < 1 and "degrees of freedom" in found.note[1] and not found.note[0]
