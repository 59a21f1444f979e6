import numpy as np
import pandas as pd
import pytest

from benchmarks import graph_study, mixture_study
from surveymiss import DataError, missing

VISITS = mixture_study.VISITS
RNG = np.random.default_rng(0)
TRIAL = mixture_study.with_dropout(mixture_study.full_data("Gaussian", 200, RNG), RNG).assign(
    arm=["drug", "placebo"] * 100
)
TRIAL.loc[TRIAL["arm"] == "drug", VISITS[1:]] -= 0.8
MODEL = missing.PatternMixture(TRIAL, VISITS, groups="arm")
EFFECT = ("contrast", "drug", "placebo", "y4")
QUICK = {"draws": 5, "bootstrap": 40, "rng": 1}
SHARES = TRIAL["y4"].isna().groupby(TRIAL["arm"]).mean()


def test_scenarios_share_their_random_numbers():
    restrictions = ["available", missing.Nearest(2), "complete"]
    result = missing.sensitivity(MODEL, *EFFECT, restriction=restrictions, shift={"drug": {"y4": [0, 1, 2]}}, **QUICK)
    estimates = result.estimate.reshape(3, 3)
    assert np.diff(estimates) == pytest.approx(SHARES["drug"])
    assert (result.lower[:3] == result.lower[3:6]).all() and estimates[0, 0] != estimates[2, 0]
    assert result.keys["restriction"][::3].tolist() == ["available", "Nearest(k=2)", "complete"]
    assert "does not carry" in repr(result) and len(result.plot().get_legend().get_texts()) == 3


def test_rows_are_labelled_with_their_own_scenario():
    shifts = {"drug": {"y4": [0, 1]}, "placebo": {("y3", "y4"): [0, 10, 20]}}
    table = missing.sensitivity(MODEL, "mean", ["y1", "y4"], shift=shifts, bootstrap=0, rng=1).to_pandas()
    added = table["shift of y4 in drug"].where(table["arm"] == "drug", table["shift of y3, y4 in placebo"])
    unshifted = table["estimate"] - added * table["arm"].map(SHARES) * (table["column"] == "y4")
    assert unshifted.groupby([table["arm"], table["column"]]).std().max() < 1e-12


def test_a_carried_shift_reaches_the_last_visit():
    result = missing.sensitivity(
        MODEL, *EFFECT, shift={"drug": {"y2": [0, 1, 2]}}, carry_shift=True, bootstrap=0, rng=1
    )
    assert (np.diff(result.estimate) > 0.03).all() and "A shift carries" in repr(result)


def test_at_the_tipping_point_the_limit_is_the_null():
    tipping = missing.tipping_point(MODEL, *EFFECT, shift={"drug": {"y4": np.linspace(0, 4, 41)}}, **QUICK)
    there = missing.sensitivity(MODEL, *EFFECT, shift={"drug": {"y4": tipping.points}}, **QUICK)
    assert tipping.points > 0 and there.upper == pytest.approx(0, abs=1e-3)
    assert "tipping point" in tipping.plot().get_legend().get_texts()[0].get_text()
    assert np.isnan(missing.tipping_point(MODEL, *EFFECT, shift={"drug": {"y4": [-1, 0]}}, **QUICK).points)


def test_a_two_way_tipping_point_is_a_line():
    shifts = {"drug": {"y4": [8, 0, 4]}, "placebo": {"y4": [0, 1]}}
    tipping = missing.tipping_point(MODEL, *EFFECT, shift=shifts, bootstrap=0, rng=1)
    assert np.diff(tipping.points) == pytest.approx(SHARES["placebo"] / SHARES["drug"])
    assert tipping.plot().get_ylabel() == "shift of y4 in placebo"


def test_graphs_and_tilts():
    frame = graph_study.draw("wrong regressions", 1000, np.random.default_rng(0))[1]
    model, options = (
        missing.GraphModel(frame, ["a", "b"], graph_study.GRAPH, given="x"),
        {"method": "ipw", "bootstrap": 0},
    )
    changes = missing.sensitivity(model, "mean", "b", graph="neighbors", **options)
    assert changes.keys["graph"].tolist() == ["as given", "drop 11 → 00", "drop 10 → 00", "add 01 → 00"]
    assert (
        changes.estimate[2]
        == missing.GraphModel(frame, ["a", "b"], "complete", given="x").mean("b", **options).estimate
    )
    assert changes.range().to_pandas()["greatest"][0] == changes.estimate.max()
    tilts = missing.sensitivity(model, "mean", "b", tilt={"b": [-0.2, 0, 0.2]}, **options)
    assert tilts.estimate[0] < tilts.estimate[1] == changes.estimate[0] < tilts.estimate[2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: missing.sensitivity(MODEL), "Give the assumptions"),
        (lambda: missing.sensitivity(MODEL, tilt={"y4": [1]}), "no effect"),
        (lambda: missing.sensitivity(MODEL, restriction="complete"), "takes a list"),
        (lambda: missing.sensitivity(MODEL, shift={"durg": {"y4": [1]}}), "Did you mean 'drug'"),
        (lambda: missing.tipping_point(MODEL, shift={"y4": [0, 1]}, bootstrap=0), "one row"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DataError, match=message):
        call()


def test_patterns_and_widen():
    long = TRIAL.reset_index(names="id").melt(["id", "arm"], var_name="visit", value_name="y").dropna()
    wide = missing.widen(
        long.assign(noise=range(len(long))).sample(frac=1, random_state=0), id="id", time="visit", value="y"
    )
    assert list(wide) == ["id", "arm", *(f"y_{visit}" for visit in VISITS)]
    np.testing.assert_array_equal(wide.iloc[:, 2:], TRIAL[VISITS])
    with pytest.raises(DataError, match="repeats within a subject"):
        missing.widen(pd.concat([long, long[:1]]), id="id", time="visit", value="y")
    found, backwards = missing.patterns(TRIAL, VISITS), missing.patterns(TRIAL, VISITS[::-1])
    assert found.monotone and found.counts["1111"] == len(TRIAL.dropna()) and sum(found.counts.values()) == 200
    assert not backwards.monotone and "in the order y1, y2, y3, y4" in repr(backwards)
