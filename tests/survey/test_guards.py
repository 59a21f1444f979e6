"""Designs and formulas that could give a wrong number quietly."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Ridge

from surveymiss import DataError, DataWarning, datasets, survey

SCHOOLS, SAMPLE = datasets.api("stratified"), datasets.api("cluster")


def design(data=SCHOOLS, **options):
    return survey.Design(data, weights="pw", strata="stype", **options)


@pytest.mark.parametrize(
    "term", ["I(meals - meals.mean())", "I(meals > np.median(meals))", "ell + I(meals / np.std(meals))"]
)
def test_a_term_that_depends_on_other_rows_is_refused(term):
    with pytest.raises(DataError, match="depends on the other rows"):
        survey.integrate(f"api00 ~ {term}", design(), SAMPLE, method="plugin")


def test_centring_by_the_formulas_own_function_changes_nothing():
    fits = [survey.integrate(f"api00 ~ {term}", design(), SAMPLE, method="plugin") for term in ("center(ell)", "ell")]
    assert fits[0].mean().estimate == pytest.approx(fits[1].mean().estimate)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (SCHOOLS.assign(pw=1.0), "weights average 1"),
        (
            SCHOOLS.assign(ell=SCHOOLS["ell"].mask(SCHOOLS.index % 5 == 0)),
            "omitted rows have 2.% of the survey's weight",
        ),
    ],
)
def test_weights_that_are_not_the_whole_populations(data, message):
    with pytest.warns(DataWarning, match=message):
        survey.integrate("api00 ~ ell", design(data), SAMPLE[::4], method="ipw", missing="omit")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design(population_size=6194).poststratify("stype", {"E": 0.7, "H": 0.1, "M": 0.2}), "far from"),
        (lambda: design(SCHOOLS.assign(pw=SCHOOLS["pw"] / SCHOOLS["pw"].mean())).mean("ell", deff=True), "replace"),
        (lambda: design(SCHOOLS.assign(fpc=[0.999999999] * 200), fpc="fpc"), "every unit was sampled"),
        (lambda: design().balance("~ stype", survey.Population({"stype": ["E", "H", "M"], "n": [9, 2, 3]})), "counts="),
    ],
)
def test_weights_at_odds_with_the_population(call, message):
    with pytest.warns(DataWarning, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design().subset("meals > 50"), "Work a condition out first"),
        (lambda: survey.integrate("api00 ~ .", design(), SAMPLE), "Name them"),
        (lambda: survey.integrate("api00 ~ cnum", design(), SAMPLE.assign(cnum="04")), "The types differ"),
    ],
)
def test_messages_name_the_cause(call, message):
    with pytest.raises(DataError, match=message):
        call()


def test_an_integrated_group_in_one_psu_has_a_note():
    clustered = survey.Design(SAMPLE, weights="pw", clusters="dnum")
    assert "one PSU" in survey.integrate("api00 ~ api99", clustered, SCHOOLS, method="plugin").mean(by="dnum").note[0]


def test_a_right_propensity_corrects_a_biased_learner():
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)
    frame = pd.DataFrame({"x": x, "y": 3 * x, "w": 2.0})
    sample = frame[rng.random(len(x)) < 1 / (1 + np.exp(2 - x / 2))]
    options = {"method": "doubly_robust", "model": Ridge(alpha=len(sample) / 2), "folds": 2, "rng": 1}
    fit = survey.integrate("y ~ x", survey.Design(frame[::2], weights="w"), sample, **options)
    # Predicting the survey by a fit to every row would leave a bias of 0.2.
    assert fit.mean(replicates=2, rng=1).estimate == pytest.approx(frame["y"][::2].mean(), abs=0.05)
