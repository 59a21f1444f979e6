"""where= and derived=."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from surveymiss import DataError, DataWarning, survey
from surveymiss.missing import ChainedEquations

SMOKERS = {"daily": lambda d: d["smokes"] == "yes"}
BMI = {"bmi": lambda d: d["kg"] / d["m"] ** 2}


def people(size=300, share=0.2):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.integers(10, 80, size) * 1.0, "m": rng.normal(1.7, 0.1, size)})
    data["kg"] = 25 * data["m"] ** 2 + rng.normal(0, 8, size)
    data["smokes"] = pd.Series(rng.choice(["yes", "no"], size, p=[0.4, 0.6])).where(data["age"] >= 18)
    data["daily"] = pd.Series(rng.poisson(data["age"] / 4)).where(data["smokes"] == "yes")
    return data.mask(rng.random(data.shape) < share)


@pytest.mark.parametrize("form", [pd.DataFrame, pl.from_pandas])
def test_nested_questions_follow_their_imputed_filters(form):
    data = people()
    model = ChainedEquations(form(data), where=SMOKERS | {"smokes": lambda d: d["age"] >= 18}, derived=BMI, cycles=3)
    for completed in model.impute(2, rng=1):
        completed = completed if form is pd.DataFrame else completed.to_pandas()
        assert completed["smokes"].notna().equals(completed["age"] >= 18)
        assert completed["daily"].notna().equals(completed["smokes"] == "yes")
        assert completed["daily"][data["daily"].notna()].equals(data["daily"].dropna())
        assert completed["bmi"].to_numpy() == pytest.approx(completed["kg"] / completed["m"] ** 2)


@pytest.mark.parametrize("answers", [0, 0.5, 1])
def test_a_filter_keeps_its_share_however_often_its_question_is_answered_without_it(answers):
    rng = np.random.default_rng(1)
    smokes, gaps = rng.random(6000) < 0.4, rng.random(6000) < 0.5
    daily = pd.Series(rng.poisson(9, 6000)).where(smokes & (~gaps | (rng.random(6000) < answers)))
    data = pd.DataFrame({"smokes": pd.Series(np.where(smokes, "yes", "no")).mask(gaps), "daily": daily})
    completed = ChainedEquations(data, where=SMOKERS, cycles=2).impute(2, rng=1).long()
    assert (completed["smokes"] == "yes").mean() == pytest.approx(smokes.mean(), abs=0.02)


def test_an_answer_informs_its_filter():
    data = people(3000)
    completed = ChainedEquations(data, where={"daily": lambda d: d["age"] >= 18}, cycles=2).impute(1, rng=1)[0]
    imputed = completed[data["age"].isna() & data["daily"].notna()]
    assert imputed["age"].corr(imputed["daily"]) == pytest.approx(data["age"].corr(data["daily"]), abs=0.12)


def test_a_condition_on_two_imputed_columns():
    where = {"daily": lambda d: (d["smokes"] == "yes") & (d["age"] >= 18)}
    completed = ChainedEquations(people(share=0.4), where=where, cycles=2).impute(1, rng=1)[0]
    assert completed["daily"].notna().equals(where["daily"](completed))


def test_derived_columns_build_on_each_other_and_follow_a_shift():
    data = people()[["kg", "m", "age"]]
    derived = {"class": lambda d: pd.cut(d["bmi"], [0, 25, 60, 900], labels=["a", "b", "c"]), **BMI}
    derived["heavy"] = lambda d: d["class"] != "a"
    imputations = ChainedEquations(data, derived=derived, shift={"kg": 200}, cycles=2).impute(1, rng=1)
    completed = imputations[0]
    assert completed["class"].equals(derived["class"](completed)) and (completed["class"] == "c").any()
    assert completed["heavy"].tolist() == (completed["bmi"] > 25).tolist()
    assert imputations.original["bmi"].isna().equals(data[["kg", "m"]].isna().any(axis=1))


def test_a_derived_column_predicts_others_but_not_its_inputs():
    rng = np.random.default_rng(1)
    full = pd.DataFrame({"a": rng.normal(size=3000), "b": rng.normal(size=3000)})
    full["y"] = full["a"] ** 2 + 0.3 * rng.normal(size=3000)
    data = full.assign(y=full["y"].mask(full.index < 900), b=full["b"].mask(full.index > 2000))
    derived = {"square": lambda d: d["a"] ** 2, "twice": lambda d: 2 * d["b"]}
    completed = ChainedEquations(data, derived=derived, cycles=2).impute(1, rng=1)[0]
    assert completed["y"][:900].corr(full["y"]) > 0.9
    assert completed["b"][2001:].std() == pytest.approx(1, abs=0.1)


def test_a_new_column_reaches_the_whole_design_from_a_subset():
    design = survey.Design(people().assign(w=2.0, keep=np.arange(300) < 200), weights="w").subset(lambda d: d["keep"])
    imputations = ChainedEquations(design, ["kg", "m"], derived=BMI, cycles=2).impute(2, rng=1)
    expected = np.mean([completed["bmi"].mean() for completed in imputations])
    assert survey.as_design(imputations).mean("bmi").estimate == pytest.approx(expected)


def test_observed_values_of_a_derived_column_are_kept_and_checked():
    data = people()[["kg", "m"]].assign(bmi=lambda d: BMI["bmi"](d).round(1))
    completed = ChainedEquations(data, derived=BMI, cycles=1).impute(1, rng=1)[0]
    assert completed["bmi"][data["bmi"].notna()].equals(data["bmi"].dropna()) and completed["bmi"].notna().all()
    with pytest.warns(DataWarning, match="Check the units"):
        ChainedEquations(data.assign(m=100 * data["m"]), derived=BMI)
    with pytest.warns(DataWarning, match="will not agree"):
        ChainedEquations(data.assign(kg=data["kg"].mask(data.index < 20)), derived=BMI)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derived": {"a": lambda d: d["b"] + 1, "b": lambda d: d["a"] - 1}}, "'a', 'b' depend on each other in a"),
        ({"derived": {"kg": lambda d: d["m"] + 1, "m": lambda d: d["kg"] - 1}}, "'kg', 'm' depend on each other"),
        ({"where": {"kg": lambda d: d["kg"] > 0}}, "reads that very column"),
        ({"where": {"daily": lambda d: d["smokes"] == "no"}}, "'daily' is observed in .* does not hold"),
        ({"where": {"daily": lambda d: d["age"]}}, "True or False"),
        ({"where": {"daily": lambda d: d["smoke"] == "yes"}}, "Did you mean 'smokes'"),
        ({"where": {"dayly": SMOKERS["daily"]}}, "Did you mean 'daily'"),
        ({"where": {"daily": [True] * 300}}, "function of the frame"),
        ({"where": SMOKERS, "columns": "daily"}, "name it in columns="),
        ({"derived": {"z": lambda d: d["kg"] - d["kg"].mean()}}, "that row alone"),
        ({"derived": {"z": lambda d: 1 / (d["age"] - 20)}}, "infinite"),
        ({"derived": BMI, "shift": {"bmi": 1}}, "is derived"),
        ({"derived": BMI, "methods": {"bmi": "matching"}}, "which is derived"),
        ({"derived": BMI, "predictors": {"kg": "bmi"}}, "cannot predict 'kg'"),
    ],
)
def test_bad_rules(options, message):
    with pytest.raises(DataError, match=message):
        ChainedEquations(people(), **options)
