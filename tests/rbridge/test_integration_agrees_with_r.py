import numpy as np
import pytest

import rbridge
from benchmarks import integration_study as study
from surveymiss import DataError, datasets, survey

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore:The residuals' distribution:surveymiss.DataWarning")]

SCHOOLS = datasets.api()
SAMPLE = SCHOOLS[np.random.default_rng(1).random(len(SCHOOLS)) < 0.04 + SCHOOLS["api99"] / 1e4].assign(
    won=lambda d: d["awards"] == "Yes"
)
STRATIFIED = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
FORMULA = "api00 ~ meals + ell + stype"


def assert_agrees(fit, statistics=("mean", "total", "cdf", "quantile"), **options):
    in_r = rbridge.mirror(fit)
    for name in statistics:
        arguments = {"cdf": ([400, 550, 720],), "quantile": ([0.2, 0.7],)}.get(name, ())
        check = rbridge.compare(*(getattr(side, name)(*arguments, **options) for side in (fit, in_r)))
        assert check.passed, check


@pytest.mark.parametrize("by", [None, "stype"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": "api99"},
        {"scale": "~ meals"},
        {"model": "gamma"},
        {"method": "plugin"},
        {"method": "balanced"},
        {"method": "balanced", "tilt": 0.003},
        {"method": "ipw", "tilt": -0.003},
        {"method": "ipw"},
        {"method": "ipw", "propensity": "calibration", "selection": "~ api99"},
        {"method": "doubly_robust"},
        {"method": "doubly_robust", "scale": "~ meals", "propensity": "calibration"},
    ],
    ids=str,
)
def test_methods(options, by):
    assert_agrees(survey.integrate(FORMULA, STRATIFIED, SAMPLE, **options), by=by)


@pytest.mark.parametrize("by", [None, "stype"])
def test_the_naive_estimator(by):
    assert_agrees(survey.integrate(FORMULA, STRATIFIED, SAMPLE, method="naive"), ["mean", "cdf", "quantile"], by=by)


@pytest.mark.parametrize("method", ["balanced", "ipw"])
@pytest.mark.parametrize(("outcome", "tilt"), [("awards", 0.4), ("stype", {"H": 0.5}), ("won", 0)])
def test_proportions(outcome, tilt, method):
    fit = survey.integrate(f"{outcome} ~ meals + ell", STRATIFIED, SAMPLE, method=method, tilt=tilt)
    assert_agrees(fit, ["proportion"], by="sch_wide")


@pytest.mark.parametrize("method", ["balanced", "ipw"])
def test_margins(method):
    margins = survey.Population.from_margins({"stype": SCHOOLS["stype"].value_counts()}, means={"meals": 48})
    assert_agrees(survey.integrate("api00 ~ meals + stype", margins, SAMPLE, method=method), by="awards")


def test_so_many_covariates_that_only_the_least_balanced_get_products():
    formula = f"{FORMULA} + awards + sch_wide + api99 + full + cnum + dnum + snum"
    assert_agrees(survey.integrate(formula, STRATIFIED, SAMPLE, method="balanced"))


@pytest.mark.parametrize("method", ["residual", "plugin"])
def test_subpopulations_that_the_model_lacks(method):
    assert_agrees(survey.integrate(FORMULA, STRATIFIED, SAMPLE, method=method), by="awards")
    assert_agrees(survey.integrate(FORMULA, STRATIFIED.subset(STRATIFIED.data["cnum"] < 12), SAMPLE, method=method))


def test_a_wrong_propensity_for_much_of_the_population():
    _, design, sample = study.mostly_sampled(0)
    assert_agrees(survey.integrate("y ~ x", design, sample, method="doubly_robust"), ["mean"])


@pytest.mark.filterwarnings("ignore:Column 'stype' has the level:surveymiss.DataWarning")
@pytest.mark.parametrize(
    "options", [{}, {"scale": "api99"}, {"method": "plugin"}, {"method": "balanced"}, {"method": "ipw", "fpc": False}]
)
def test_a_register_of_most_of_the_population(options):
    register = SCHOOLS[SCHOOLS["snum"] % 5 > 0]
    if options.get("method") == "balanced":
        register = register.assign(stype=register["stype"].astype(str).mask(register["snum"] % 50 == 1, "Refused"))
    fit = survey.integrate(FORMULA, survey.Population(SCHOOLS), register, **options)
    assert_agrees(fit, ["mean"], by="awards")


def test_the_mean_of_a_rare_indicator():
    rare = SAMPLE.assign(top=SAMPLE["api00"] > 900)
    assert_agrees(survey.integrate("top ~ meals + stype", STRATIFIED, rare, method="balanced"), ["mean"], by="stype")


def test_fixed_model_variance():
    assert_agrees(survey.integrate(FORMULA, STRATIFIED, SAMPLE), variance="fixed_model", level=0.9)


@pytest.mark.parametrize("method", ["residual", "doubly_robust"])
@pytest.mark.parametrize(("outcome", "model"), [("won", "logistic"), ("ell", "poisson")])
def test_glm_means(outcome, model, method):
    assert_agrees(
        survey.integrate(f"{outcome} ~ meals + stype", STRATIFIED, SAMPLE, model=model, method=method), ["mean"]
    )


def test_splines_interactions_and_omitted_rows():
    formula = "api00 ~ bs(meals, df=5) + stype * np.log(ell + 1) + I(avg_ed ** 2) + C(full > 90)"
    assert_agrees(survey.integrate(formula, STRATIFIED, SAMPLE, missing="omit"))


@pytest.mark.parametrize("method", ["residual", "doubly_robust", "balanced"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: survey.Design(datasets.api("two_stage"), clusters=["dnum", "snum"], fpc=["fpc1", "fpc2"]),
        lambda: survey.Design(datasets.api("stratified"), weights="pw", population_size=6194),
        lambda: survey.Design(datasets.api("stratified").assign(p=lambda d: 1 / d["pw"]), fpc="p", pps="brewer"),
        lambda: STRATIFIED.poststratify("awards", {"No": 2027, "Yes": 4167}),
        lambda: STRATIFIED.calibrate("~ api99", [6194, 3914069]),
        lambda: STRATIFIED.to_replicates("jackknife"),
        lambda: survey.Population(SCHOOLS["meals"].value_counts().reset_index(), counts="count"),
    ],
)
def test_designs(make, method):
    assert_agrees(survey.integrate("api00 ~ meals", make(), SAMPLE, method=method))


def test_what_r_cannot_repeat_is_refused():
    with pytest.raises(DataError, match="no translation"):
        rbridge.mirror(survey.integrate("api00 ~ np.tanh(meals / 50)", STRATIFIED, SAMPLE))
    with pytest.raises(DataError, match="random numbers"):
        rbridge.mirror(survey.integrate(FORMULA, STRATIFIED, SAMPLE)).mean(variance="bootstrap")
