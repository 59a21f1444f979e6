"""One set of weights: nonresponse, balancing and bounds, their variances, and the file for release."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import optimize, special

from surveymiss import DataError, DataWarning, Imputations, datasets, survey
from surveymiss._models import totals
from surveymiss.survey._base import sample_of
from surveymiss.survey._designs import linearization
from tests.survey.people import SEXES, SHARES, people, weighted

SCHOOLS = datasets.api()[["api00", "stype", "meals", "ell", "awards", "sch_wide", "dnum"]]


REFERENCE = weighted(people(400, 1).assign(x=lambda d: d["x"] + 0.2), clusters="psu")
REGIONS = survey.Population.from_margins({"region": {1: 450, 2: 250, 3: 300}}, means={"x": 0.1})
CHAINS = {
    "classes": lambda d: d.adjust_nonresponse("answered", ["sex", "region"]),
    "logistic": lambda d: d.adjust_nonresponse("answered", "~ x + sex"),
    "then raked": lambda d: d.adjust_nonresponse("answered", "~ x").rake(SEXES | SHARES),
    "then bounded": lambda d: d.adjust_nonresponse("answered", "~ x").rake(SEXES | SHARES, bounds=(0.6, 1.5)),
    "then calibrated": lambda d: d.adjust_nonresponse("answered", "sex").calibrate("~ x", [900, 90], bounds=(0.5, 3)),
    "then poststratified": lambda d: d.adjust_nonresponse("answered", "~ x").poststratify("sex", SEXES["sex"]),
    "balanced": lambda d: d.balance("~ region + x", REGIONS).rake(SEXES),
    "balanced in bounds": lambda d: d.balance("~ region + x", REGIONS, bounds=(0.6, 1.5)),
    "with no size": lambda d: d.balance("~ x", survey.Population.from_margins(means={"x": 0.4}), bounds=(0.6, 1.5)),
}


@pytest.mark.parametrize("name", CHAINS)
def test_linearized_values_are_the_derivatives_of_the_whole_chain(name):
    data, chain = people(90), CHAINS[name]
    design = chain(weighted(data))
    values = (design.weights() * data["y"].to_numpy())[:, None]
    for derivative in sample_of(design).variance.derivatives:
        derivative.apply(values)
    direction = np.random.default_rng(3).normal(size=90)
    up, down = (chain(weighted(data.assign(w=data["w"] * (1 + h * direction)))).weights() for h in (1e-5, -1e-5))
    assert values[:, 0] @ direction == pytest.approx((up - down) @ data["y"] / 2e-5, rel=1e-5)


def test_classes_by_hand():
    data = {"y": [1, 3, np.nan, np.nan], "r": [1, 1, 0, 0], "c": list("aaaa"), "w": [1, 1, 1, 1], "N": [4] * 4}
    sampled = survey.Design(data, weights="w").adjust_nonresponse("r", "c")
    # The total is 4 × 2. The rows' effects are 2(y − 2) + 2 = 0, 4, and 2, 2; so the variance is 4/3 × 8.
    assert (sampled.total("y").estimate, sampled.total("y").se ** 2) == pytest.approx((8, 32 / 3))
    # A census keeps only the variance of responding: Σ (1 − p)/p² × (y − 2)².
    census = survey.Design(data, fpc="N").adjust_nonresponse("r", "c")
    assert census.total("y").se ** 2 == pytest.approx(4)
    assert census.proportion("y", interval="korn_graubard").lower.max() < 0.2


@pytest.mark.parametrize("model", ["sex", "~ x"])
def test_replicates_get_back_the_variance_of_responding_that_a_correction_removes(model):
    design = survey.Design(people(150).assign(N=160), fpc="N").adjust_nonresponse("answered", model)
    assert design.to_replicates("jackknife").mean("y").se == pytest.approx(design.mean("y").se, rel=0.03)


def test_a_propensity_is_the_weighted_logistic_fit_and_a_saturated_one_is_classes():
    data = people(300)
    fit = sm.GLM(
        data["answered"] * 1.0, sm.add_constant(data["x"]), sm.families.Binomial(), var_weights=data["w"]
    ).fit()
    found = weighted(data).adjust_nonresponse(lambda d: d["answered"], "~ x").weights()
    np.testing.assert_allclose(found, data["w"] * data["answered"] / fit.mu, rtol=1e-7)
    # One class responds in full, so its coefficient is infinite.
    design = weighted(data.assign(answered=data["answered"] | (data["region"] == 2)), clusters="psu")
    first, second = (design.adjust_nonresponse("answered", model).mean("y") for model in ("~ C(region)", "region"))
    np.testing.assert_allclose([first.estimate, first.se], [second.estimate, second.se], rtol=1e-7)


def test_svreps_figures_and_a_whole_chain(reference_data):
    data = pd.read_csv(reference_data / "nhis2003_response.csv")
    design = survey.Design(data, weights="svywt", strata="stratum", clusters="psu")
    replicated = design.to_replicates("jackknife", center="estimate").adjust_nonresponse("resp", "age_r")
    mean, count = replicated.mean("age"), replicated.count()
    assert (mean.estimate, mean.se) == pytest.approx((45.541928, 0.357491), abs=1e-6)
    assert (count.estimate, count.se) == pytest.approx((12_386_519, 247_763.7), abs=0.5)
    assert replicated.degrees_of_freedom == design.degrees_of_freedom == 87
    reference = survey.Design(data.sample(1500, random_state=1).assign(svywt=8000.0), weights="svywt")
    chain = design.adjust_nonresponse("resp", "~ age + C(race) + C(hisp)").balance("~ age + C(educ_r)", reference)
    chain = chain.rake({"sex": {1: 0.49, 2: 0.51}, "hisp": {1: 2e6, 2: 10e6}}, bounds=(0.5, 2))
    columns, jackknife = ["age", "educ", "marital", "parents"], chain.to_replicates("jackknife")
    np.testing.assert_allclose(jackknife.mean(columns).se, chain.mean(columns).se, rtol=0.03)


@pytest.mark.parametrize("missing", ["level", "impute"])
def test_pews_poll_keeps_those_who_refused(reference_data, missing):
    poll, cells = (pd.read_csv(reference_data / f"{name}.csv") for name in ("pew_december2013", "acs2017_margins"))
    adults, formula = survey.Population(cells, counts="weight"), "~ sex + recage + receduc"
    with pytest.raises(DataError, match="missing='level'"):
        survey.Design(poll).balance(formula, adults)
    design = survey.Design(poll).balance(formula, adults, missing=missing)
    assert design.weights().min() > 0 and "43 rows of the sample" in repr(design.proportion("q1"))
    assert np.abs(design.diagnostics().balance.to_pandas()["gap"]).max() <= (0 if missing == "level" else 0.01)


def test_balancing_to_margins_is_raking_and_codes_are_categories():
    design = weighted(people(300))
    margins = {"region": {1: 450, 2: 100, 3: 450}} | SEXES
    found = design.balance("~ region + sex", survey.Population.from_margins(margins))
    np.testing.assert_allclose(found.weights(), design.rake(margins).weights(), rtol=1e-9)
    assert "margin of 'sex'" in repr(design.balance("~ region", survey.Population.from_margins(margins)).mean("y"))


def test_balanced_weights_are_the_nearest_in_entropy_to_the_base_weights():
    data = people(25)
    base, x = data["w"].to_numpy() / data["w"].sum(), data["x"].to_numpy()
    constraints = optimize.LinearConstraint([np.ones(25), x], [1, 0.25], [1, 0.25])
    limits = optimize.Bounds(0.6 * base, 1.5 * base)
    best = optimize.minimize(lambda s: s @ np.log(s / base), base, bounds=limits, constraints=constraints, tol=1e-14)
    found = weighted(data).balance("~ x", survey.Population.from_margins(means={"x": 0.25}, size=1), bounds=(0.6, 1.5))
    np.testing.assert_allclose(found.weights(), best.x, rtol=1e-4)
    assert (found.weights() / base).max() == pytest.approx(1.5)


@pytest.mark.parametrize("reference", [REFERENCE, REFERENCE.to_replicates("jackknife")])
@pytest.mark.parametrize("bounds", [None, (0.4, 2)])
def test_a_balanced_covariate_has_the_references_estimate_and_error(reference, bounds):
    design = survey.Design(people(300).assign(g=np.arange(300) % 90), clusters="g")
    design = design.balance("~ x + sex", reference, bounds=bounds)
    for each, tolerance in ((design, 0.01), (design.to_replicates("jackknife"), 0.03)):
        for call in (lambda d: d.mean("x"), lambda d: d.total("x"), lambda d: d.count(by="sex")):
            np.testing.assert_allclose(call(each).estimate, call(reference).estimate, rtol=1e-9)
            np.testing.assert_allclose(call(each).se, call(reference).se, rtol=tolerance)
    assert design.degrees_of_freedom == 79


def test_the_references_error_reaches_the_other_domains_bootstrap():
    design = survey.Design(people(300)).balance("~ x", REFERENCE)
    resampler, rng = design._as_sample().design, np.random.default_rng(0)
    means = [np.average(design.data["x"], weights=resampler.draw(rng)) for _ in range(200)]
    bootstrap = design.to_replicates("bootstrap", replicates=100, rng=1)
    assert len(bootstrap.replicate_scales) == 100
    assert bootstrap.mean("x").se == pytest.approx(REFERENCE.mean("x").se, rel=0.2)
    assert np.std(means) == pytest.approx(REFERENCE.mean("x").se[0], rel=0.15)


def test_leverage_gives_the_jackknifes_error_in_a_small_sample():
    design = survey.Design(people(60)).balance("~ region + x", REGIONS)
    assert design.mean("y").se == pytest.approx(design.to_replicates("jackknife").mean("y").se, rel=0.025)


@pytest.mark.parametrize("bounds", [None, (0.4, 2)])
def test_many_groups_are_expanded_to_the_variances_of_their_residuals(bounds, monkeypatch):
    design = weighted(people(400).assign(g=np.arange(400) % 20), clusters="psu").adjust_nonresponse("answered", "~ x")
    design = design.balance("~ x + sex", REFERENCE, bounds=bounds).rake(SEXES)
    literal = design.total("y", by="g")
    one = design.subset(lambda d: d["g"] == 3).total("y")
    assert literal.se[3] == pytest.approx(one.se[0], rel=1e-8)
    covariance = literal.covariance
    monkeypatch.setattr(linearization, "BLOCK_CELLS", 0)
    np.testing.assert_allclose(design.total("y", by="g").covariance, covariance, rtol=1e-7, atol=1e-7)


def test_weights_depend_on_neither_the_rows_order_nor_the_scale_nor_the_route(monkeypatch):
    data = people(800)
    first = weighted(data).balance("~ x + sex", REFERENCE)
    second = weighted(pl.from_pandas(data[::-1].assign(w=data["w"] * 1e6))).balance("~ x + sex", REFERENCE)
    np.testing.assert_allclose(first.weights(), second.weights()[::-1], rtol=1e-9)
    assert pickle.loads(pickle.dumps(second)).mean("y").se == pytest.approx(first.mean("y").se, rel=1e-8)
    monkeypatch.setattr(totals, "_SUBSAMPLE", 200)
    as_if_large = weighted(data).balance("~ x + sex", REFERENCE)
    np.testing.assert_allclose(as_if_large.weights(), first.weights(), rtol=1e-6)
    assert as_if_large.mean("y").se == pytest.approx(first.mean("y").se, rel=1e-3)


def test_a_refusal_is_kept_as_a_level_while_those_who_answered_meet_the_margin():
    data = pd.DataFrame({"sex": ["f", "m", "m", "m", "Refused", None]})
    found = survey.Design(data).balance("~ sex", survey.Population.from_margins(SEXES), missing="level").weights()
    assert found[0] / found[:4].sum() == pytest.approx(0.52) and found[4] == found[5] > 0
    assert found.sum() == pytest.approx(1000)


def test_gaps_in_the_reference_widen_its_error_as_omitting_them_does():
    reference = REFERENCE.assign(x=lambda d: d["x"].where(np.arange(400) % 3 > 0))
    found = survey.Design(people(300)).balance("~ x", reference, missing="level").mean("x")
    expected = reference.mean("x", missing="omit")
    np.testing.assert_allclose([found.estimate, found.se], [expected.estimate, expected.se], rtol=1e-6)


def test_volunteers_need_no_weights_until_they_estimate():
    design = survey.Design(people(50))
    for each in (design, design.subset("answered").to_replicates("jackknife")):
        with pytest.warns(DataWarning, match="every row has weight 1"):
            each.mean("y")
    with pytest.raises(DataError, match="needs the population's size"):
        design.balance("~ region", survey.Population.from_margins(SHARES)).total("y")


@pytest.mark.parametrize("kind", ["jackknife", "bootstrap"])
@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_a_released_file_reads_back_to_the_same_errors(kind, library):
    design = weighted(library(people(200)), clusters="psu").adjust_nonresponse("answered", "sex")
    options = {"replicates": 30, "rng": 1} if kind == "bootstrap" else {}
    design = design.balance("~ x", REFERENCE).to_replicates(kind, **options)
    frame = design.to_frame()
    back = survey.ReplicateDesign(
        frame, weights="final_weight", replicates="replicate_", kind="other", rscales=design.replicate_scales
    )
    assert len(frame) == people(200)["answered"].sum() and list(back.to_frame().columns) == list(frame.columns)
    for call in (lambda d: d.mean("y", by="sex"), lambda d: d.glm("y ~ x"), lambda d: d.total("y")):
        np.testing.assert_allclose(call(back).se, call(design).se, rtol=1e-9)


def test_a_file_without_replicates_warns_that_it_loses_the_references_error():
    design = weighted(people(200))
    assert design.subset("answered").to_frame()["final_weight"].eq(0).sum() == (~people(200)["answered"]).sum()
    with pytest.warns(DataWarning, match="to_replicates"):
        design.balance("~ x", REFERENCE).to_frame()


def test_diagnostics_by_hand():
    data = {"sex": list("ffmmmm"), "r": [1, 1, 1, 1, 0, 0], "w": [1, 1, 1, 1, 1, 1]}
    found = weighted(data).adjust_nonresponse("r", "sex").rake({"sex": {"f": 8, "m": 2}}).diagnostics()
    steps, balance = found.to_pandas(), found.balance.to_pandas()
    assert steps["rows"].tolist() == [6, 4, 4] and steps["most"].tolist() == pytest.approx([1, 2, 4])
    assert steps["kish"].tolist() == [1, 1.111, 1.36] and steps["imbalance"].tolist() == [0.75, 1.167, 0]
    np.testing.assert_allclose(balance.loc[0, ["target", "before", "after"]].astype(float), [0.8, 0.5, 0.8])
    assert "66.7% of the weight responded" in repr(found)
    assert found.plot().get_yticklabels()[0].get_text() == "sex: f" and found.plot(kind="weights").patches


def test_every_step_works_on_imputations():
    data, rng = people(150), np.random.default_rng(0)
    frames = [data.assign(x=data["x"] + (data.index < 30) * rng.normal(size=150)) for _ in range(3)]

    def chain(source):
        design = weighted(source, clusters="psu").adjust_nonresponse("answered", "~ x").balance("~ x", REFERENCE)
        return design.rake(SEXES, bounds=(0.3, 3)).to_replicates("jackknife")

    pooled, each = chain(Imputations.from_frames(frames)), [chain(frame) for frame in frames]
    means = [own.mean("y") for own in each]
    variance = np.mean([own.se**2 for own in means]) + 4 / 3 * np.var([own.estimate for own in means], ddof=1)
    assert pooled.mean("y").se ** 2 == pytest.approx(variance)
    assert "means over 3 imputations" in repr(pooled.diagnostics())
    released = pooled.to_frame()
    np.testing.assert_allclose(released.loc[released[".imp"] == 2, "final_weight"], each[1].to_frame()["final_weight"])


PEOPLE = weighted(people(120))


def margin(**levels) -> survey.Population:
    return survey.Population.from_margins(levels)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.adjust_nonresponse(pl.col("region") != 2, "region"), "No one responded in the class region=2"),
        (lambda d: d.adjust_nonresponse(pl.col("sex") == "f", "~ sex + x"), "No one responded in the class sex=m"),
        (lambda d: d.adjust_nonresponse(pl.col("x") > 0, "~ x"), "no chance of responding"),
        (lambda d: d.adjust_nonresponse("region", "sex"), "has another value"),
        (lambda d: d.adjust_nonresponse("answered", "y ~ x"), "no left side"),
        (lambda d: d.rake(SEXES | SHARES, bounds=(0.95, 1.05)), "The margin of '.*' cannot be met within bounds"),
        (lambda d: d.assign(s=pl.col("sex")).rake(SEXES | {"s": {"f": 400, "m": 600}}), "of 's' together with 'sex'"),
        (lambda d: d.rake({"sex": {"F": 1, "M": 1}}), "'f' in the sample, and 'F' in the totals"),
        (lambda d: d.balance("~ sex + x", REFERENCE, bounds=(0.97, 1.03)), "within bounds=.* meet the margin of '"),
        (lambda d: d.balance("~ region", margin(region={"01": 5, "02": 6, "03": 7})), "such as 1 .* and '01'"),
        (lambda d: d.balance("~ sex", margin(sex={"f": 4, "m": 4, "x": 2})), "'x' in the population, with 20.0%"),
        (lambda d: d.balance("~ region", margin(region={1: 5, 2: 6})), "the level 3 in .* rows of the sample"),
        (lambda d: d.balance("~ region * x", REGIONS), "do not give the mean"),
        (lambda d: d.balance("~ x", people(5)), "The reference is a survey.Design"),
        (lambda d: d.assign(z=1).balance("~ z", REFERENCE), "no column 'z' in the survey"),
        (lambda d: d.to_frame(weights="y"), "already have 'y'"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DataError, match=message):
        call(PEOPLE)


def test_a_mean_beyond_the_sample_is_refused_by_name():
    with pytest.warns(DataWarning, match="outside the range"):
        PEOPLE.balance("~ x", REFERENCE.assign(x=pl.col("x") * 3))
    with pytest.raises(DataError, match="margin of 'x'"):
        PEOPLE.balance("~ sex + x", survey.Population.from_margins(SEXES, means={"x": 9}))
    with pytest.warns(DataWarning, match="so uneven"):
        PEOPLE.balance("~ x", survey.Population.from_margins(means={"x": 1.8}))
    with pytest.raises(DataError, match="taking all the weight"):
        weighted({"a": list("xxy"), "b": list("uvv"), "w": [1] * 3}).rake(
            {"a": {"x": 5, "y": 5}, "b": {"u": 5, "v": 5}}
        )


@pytest.mark.simulation
def test_balanced_intervals_cover_on_the_schools():
    rng, truth = np.random.default_rng(0), SCHOOLS["api00"].mean()
    chances, hits = special.expit(-2 - (SCHOOLS["meals"] - 48) / 40), []
    for _ in range(100):
        reference = weighted(SCHOOLS.sample(300, replace=True, random_state=rng).assign(w=6194 / 300))
        found = survey.Design(SCHOOLS[rng.random(6194) < chances]).balance("~ stype + meals", reference).mean("api00")
        hits.append(found.lower[0] <= truth <= found.upper[0])
    assert 0.9 <= np.mean(hits) < 1


def test_constant_and_collinear_covariates_are_harmless_and_so_is_a_far_origin():
    def recoded(design):
        return design.assign(far=pl.col("x") + 1e9, k=0.1, twice=pl.col("x") * 2)

    sample, reference = recoded(PEOPLE), recoded(REFERENCE)
    repeated = sample.balance("~ x + k + twice", reference).to_replicates("jackknife")
    assert repeated.mean("x").estimate == pytest.approx(REFERENCE.mean("x").estimate)
    assert sample.balance("~ far", reference).mean("y").se == pytest.approx(
        sample.balance("~ x", reference).mean("y").se
    )


def test_subsets_before_and_after_balancing():
    with pytest.warns(DataWarning, match="reference is a subset"):
        PEOPLE.balance("~ x", REFERENCE.subset("answered"))
    found = PEOPLE.rake(SEXES).subset(pl.col("sex") == "f").diagnostics()
    assert found.to_pandas()["imbalance"][1] == 0 and not found.balance.to_pandas()["gap"].any()


def test_a_census_in_which_a_third_respond_by_hand():
    data = {"y": [1, 3, *[np.nan] * 4], "r": [1, 1, 0, 0, 0, 0], "N": [6] * 6}
    # Σ (1 − p)/p² × (y − 2)² = 2 × (2/3) × 9
    assert survey.Design(data, fpc="N").adjust_nonresponse("r", "~ 1").total("y").se ** 2 == pytest.approx(12)


def test_a_curve_that_the_formula_lacks_is_balanced_too():
    everyone = people(6000)
    chosen = everyone[np.random.default_rng(1).random(6000) < 0.1 + 0.8 * (everyone["x"].abs() > 1)]
    design = survey.Design(chosen).balance("~ x", survey.Population(everyone[["x"]])).assign(square=pl.col("x") ** 2)
    assert chosen["x"].pow(2).mean() > 2 and design.mean("square").estimate == pytest.approx(1, abs=0.1)


def test_a_damped_bootstrap_damps_the_references_error_too():
    joint = np.full((40, 40), 0.01) + 0.09 * np.eye(40)
    design = survey.Design(people(40), joint_probabilities=joint).balance("~ x", REFERENCE)
    resampler, rng = design._as_sample().design, np.random.default_rng(0)
    means = [np.average(design.data["x"], weights=resampler.draw(rng)) for _ in range(100)]
    assert np.std(means) / resampler.damping == pytest.approx(REFERENCE.mean("x").se[0], rel=0.25)
