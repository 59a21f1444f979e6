import numpy as np
import pytest

import rbridge
from surveymiss import DataError, datasets, survey

pytestmark = [pytest.mark.r, pytest.mark.filterwarnings("ignore:The residuals' distribution:surveymiss.DataWarning")]

SCHOOLS = datasets.api()
SAMPLE = SCHOOLS[np.random.default_rng(1).random(len(SCHOOLS)) < 0.04 + SCHOOLS["api99"] / 1e4].assign(
    won=lambda d: d["awards"] == "Yes"
)
STRATIFIED = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
FORMULA = "api00 ~ meals + ell + stype"


def assert_agrees(fit, statistics=("mean", "cdf", "quantile"), **options):
    in_r = rbridge.mirror(fit)
    for name in statistics:
        arguments = {"mean": (), "cdf": ([550, 720],), "quantile": ([0.2, 0.7],)}[name]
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
        {"method": "naive"},
        {"method": "ipw"},
        {"method": "ipw", "propensity": "calibration", "selection": "~ api99"},
        {"method": "doubly_robust"},
        {"method": "doubly_robust", "scale": "~ meals", "propensity": "calibration"},
    ],
    ids=str,
)
def test_methods(options, by):
    assert_agrees(survey.integrate(FORMULA, STRATIFIED, SAMPLE, **options), by=by)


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


@pytest.mark.parametrize("method", ["residual", "doubly_robust"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: survey.Design(datasets.api("two_stage"), clusters=["dnum", "snum"], fpc=["fpc1", "fpc2"]),
        lambda: survey.Design(datasets.api("stratified"), weights="pw", population_size=6194),
        lambda: survey.Design(datasets.api("stratified").assign(p=lambda d: 1 / d["pw"]), fpc="p", pps="brewer"),
        lambda: STRATIFIED.poststratify("awards", {"No": 2027, "Yes": 4167}),
        lambda: STRATIFIED.calibrate("~ api99", [6194, 3914069]),
        lambda: STRATIFIED.to_replicates("jackknife"),
    ],
)
def test_designs(make, method):
    assert_agrees(survey.integrate("api00 ~ meals", make(), SAMPLE, method=method))


def test_what_r_cannot_repeat_is_refused():
    with pytest.raises(DataError, match="no translation"):
        rbridge.mirror(survey.integrate("api00 ~ np.tanh(meals / 50)", STRATIFIED, SAMPLE))
    with pytest.raises(DataError, match="random numbers"):
        rbridge.mirror(survey.integrate(FORMULA, STRATIFIED, SAMPLE)).mean(variance="bootstrap")
