"""Missing and refused covariates, margins' codes, and groups that the weights serve badly."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from surveymiss import DataError, DataWarning, survey
from tests.survey.integration.common import fit_of, samples


def balanced(a, b, formula="y ~ x + g", **options):
    return fit_of(a, b, formula, method="balanced", **options)


def refusing():
    a, b = samples()
    return a, b.assign(g=b["g"].mask(b.index < 40, "Refused"), x=b["x"].mask(b.index % 10 == 3))


def test_a_refused_level_is_remarked_on_every_result_and_gets_no_estimate():
    a, b = refusing()
    with pytest.warns(DataWarning, match="'Refused' in 40 rows.*missing='level'"):
        fit = balanced(a, b, "y ~ g")
    assert (fit.weights()[:40] == 0).all()
    for result in (fit.mean(), fit.quantile(0.5), fit.total(by="g")):
        assert "'Refused' in 40 rows" in " ".join(result.remarks)
    table = fit.mean(by="g").to_pandas().set_index("g")
    assert np.isnan(table.loc["Refused", "estimate"]) and "no rows" in table.loc["Refused", "note"]


def test_as_a_level_it_is_those_who_answered_that_meet_each_margin():
    a, b = refusing()
    fit = balanced(a, b, missing="level")
    weights = pd.Series(fit.weights())
    assert (weights > 0).all() and weights.sum() == pytest.approx(a["w"].sum())
    answered = weights[b["g"] != "Refused"]
    np.testing.assert_allclose(
        answered.groupby(b["g"]).sum() / answered.sum(), a.groupby("g")["w"].sum() / a["w"].sum()
    )
    has_x = b["x"].notna()
    assert np.average(b["x"][has_x], weights=weights[has_x]) == pytest.approx(np.average(a["x"], weights=a["w"]))
    assert "Kept 76 rows" in " ".join(fit.mean().remarks)
    assert (fit.summary().to_pandas()["weighted_difference"] == 0).all()


def test_imputation_recovers_a_covariate_that_the_others_nearly_fix():
    b = samples()[1].assign(twin=lambda d: d["x"] + 1e-3 * np.sin(d.index))
    margins = survey.Population.from_margins(means={"x": -0.2, "twin": -0.2})
    gappy = b.assign(x=b["x"].mask(b["y"] > 1))
    complete, imputed, level = (
        survey.integrate("y ~ x + twin", margins, sample, method="balanced", missing=rule).mean().estimate
        for sample, rule in [(b, "raise"), (gappy, "impute"), (gappy, "level")]
    )
    assert imputed == pytest.approx(complete, abs=0.01) and abs(level - complete) > 0.1


@pytest.mark.parametrize("rule", ["level", "impute"])
def test_gaps_are_kept_alike_in_a_stream(rule):
    a, b = refusing()
    a, b = (frame.assign(k=frame.index % 3 + 96 * (frame.index >= 390)) for frame in (a, b))
    streamed, in_memory = (
        balanced(a, sample, "y ~ bs(x, df=4) + g + C(k)", missing=rule, **options).mean(by="g")
        for sample, options in [(pl.from_pandas(b).lazy(), {"batch_size": 35}), (b, {})]
    )
    pd.testing.assert_frame_equal(streamed.to_pandas(), in_memory.to_pandas(), rtol=1e-7)


def test_what_cannot_be_kept():
    a, b = refusing()
    with pytest.raises(DataError, match="Only a covariate's gaps"):
        balanced(a, b.assign(y=b["x"]), missing="level")
    with pytest.raises(DataError, match="give imputations as the sample"):
        fit_of(a, b, missing="impute")
    with pytest.raises(DataError, match="'x' has no value"):
        balanced(a, b.assign(x=np.nan), missing="level")


REGIONS = pd.DataFrame({"region": np.repeat([1, 2, 3], 100), "sex": np.resize(["f", "m"], 300)})
REGIONS["y"] = np.where(REGIONS["region"] == 2, 14.0, 4.0) + np.resize([-1, -1, 1, 1], 300)


@pytest.mark.parametrize("method", ["balanced", "residual", "ipw"])
def test_a_margin_of_codes_is_a_category(method):
    margins = survey.Population.from_margins({"region": {1: 4500, 2: 1000, 3: 4500}})
    assert survey.integrate("y ~ region", margins, REGIONS, method=method).mean().estimate == pytest.approx(5)


def test_a_margin_that_the_formula_lacks_is_named():
    margins = survey.Population.from_margins({"region": {1: 45, 2: 10, 3: 45}, "sex": {"f": 60, "m": 40}})
    result = survey.integrate("y ~ sex", margins, REGIONS, method="balanced").mean()
    assert "no term for the margin of 'region'" in " ".join(result.remarks)


def test_means_alone_give_no_total():
    with pytest.raises(DataError, match="needs the population's size"):
        survey.integrate("y ~ x", survey.Population.from_margins(means={"x": 0}), samples()[1]).total()


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        (["01", "02"], [1, 2], "'01' in the sample, and 1 in the survey"),
        ([1, 2], ["01", "02"], "1 in the sample, and '01' in the survey"),
        (["male", "female"], ["Male", "Female"], "'female' in the sample, and 'Female' in the survey"),
    ],
)
def test_levels_that_are_spelt_differently_are_named(ours, theirs, message):
    a, b = samples()
    with pytest.raises(DataError, match=message):
        balanced(a.assign(g=np.resize(theirs, len(a))), b.assign(g=np.resize(ours, len(b))))


@pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")
@pytest.mark.parametrize("method", ["balanced", "ipw", "residual", "doubly_robust", "naive"])
def test_the_mean_of_an_indicator_has_limits_within_0_and_1(method):
    a, b = samples(sample_size=120)
    b["y"] = b.groupby("g").cumcount().lt(1) != (b["g"] == "a")
    result = fit_of(a, b, "y ~ g", method=method).mean(by="g")
    assert result.upper[0] == 1 and (result.lower[1:] == 0).all() and (result.lower < result.upper).all()


def test_a_covariate_too_large_for_products_is_named_and_so_is_the_method_for_small_areas():
    a, b = (frame.assign(state=[f"s{i % 50}" for i in frame.index]) for frame in samples(0, 500, 1000))
    a, b = (frame.assign(h=frame["x"] > 0.5, k=frame.index % 7 > 3) for frame in (a, b))
    fit = balanced(a, b, "y ~ g + h + k + state")
    assert "Products with state were left out" in repr(fit.diagnostics())
    remarks = " ".join(fit.mean(by="state").remarks)
    assert "balanced on state, but not within these groups" in remarks and "method='multilevel'" in remarks
    assert not any("multilevel" in remark or "within" in remark for remark in fit.mean(by="g").remarks)
    # These 150 products fit in the basis, but not in so few rows.
    with pytest.warns(DataWarning, match="cells that have no row"):
        crowded = balanced(a, b[:300], "y ~ g + state")
    assert "balanced on g, but not within these groups" in " ".join(crowded.mean(by="g").remarks)
    with pytest.raises(DataError, match="needs method='multilevel'"):
        balanced(a, b, "y ~ g + (1 | state)")


@pytest.mark.parametrize("quasi", [False, True])
def test_separation_is_the_error_of_glm(quasi):
    a, b = samples()
    b["y"] = ((b["y"] > 0) & (b["g"] != "c") if quasi else b["x"] > 0.3).astype(float)
    with pytest.raises(DataError, match="Separation") as in_glm:
        survey.Design(b.assign(w=1), weights="w").glm("y ~ x + g", family="logistic")
    with pytest.raises(DataError) as in_integrate:
        fit_of(a, b, model="logistic")
    assert str(in_integrate.value) == str(in_glm.value)


def test_benchmarks_give_a_range_for_an_outcome_with_a_rare_level():
    a, b = samples()
    b["band"] = np.where(b.index < 2, "rare", np.where(b["y"] > 0, "high", "low"))
    table = balanced(a, b.assign(x=b["x"] + 0.2), "band ~ x + g").check_benchmarks()
    with pytest.warns(DataWarning, match="a few rows carry"):
        found = table.range("proportion")
    assert "capped" in repr(found) and (found.to_pandas().eval("lowest < estimate < highest")).all()
