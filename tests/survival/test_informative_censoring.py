"""Imputing what follows a dropout: against known hazards, R's InformativeCensoring, and bad input."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest

from surveymiss import DataError, missing, survey, survival
from tests.survival.lifetimes import COLUMNS

RATES = {"placebo": 0.4, "drug": 0.2}


def trial(n, seed=1):
    """Exponential lifetimes. Half of the rows that reach time 1 are lost then, and the study ends at 3."""
    rng = np.random.default_rng(seed)
    arm = rng.choice(list(RATES), n)
    lifetime, end = rng.exponential(1 / pd.Series(arm).map(RATES)), rng.choice([1.0, 3.0], n)
    return pd.DataFrame(
        {"t": np.minimum(lifetime, end), "d": (lifetime < end) * 1, "arm": arm, "x": rng.normal(size=n)}
    )


def model_of(data, formula="~ arm", **options):
    return survival.InformativeCensoring(data, formula, **COLUMNS, **{"groups": "arm", "until": 3} | options)


@pytest.mark.parametrize("formula", ["~ arm + x", "~ 1"])
@pytest.mark.parametrize(
    ("options", "rates"),
    [
        ({}, RATES),
        ({"hazard_ratio": 0.5}, {"placebo": 0.2, "drug": 0.1}),
        ({"hazard_ratio": {"drug": 3}}, {"placebo": 0, "drug": 0.6}),
        ({"reference": "placebo"}, {"placebo": 0.4, "drug": 0.4}),
        ({"reference": "placebo", "hazard_ratio": {"drug": 2}}, {"placebo": 0.4, "drug": 0.8}),
        ({"reference": "placebo", "strategy": "mar"}, RATES),
    ],
)
def test_dropouts_get_the_stated_hazard(formula, options, rates):
    frame = trial(12_000)
    (completed,) = model_of(frame, formula, **options).impute(1, rng=1)
    lost = frame["t"] == 1
    pd.testing.assert_frame_equal(completed[~lost], frame[~lost])
    assert completed["t"][lost].between(1, 3).all()
    expected = {arm: 1 - math.exp(-2 * rate) for arm, rate in rates.items()}
    assert completed[lost].groupby("arm")["d"].mean().to_dict() == pytest.approx(expected, abs=0.05)


def test_tied_times_keep_their_hazard():
    """Half die on each day. Breslow's hazard would let 61% of the dropouts live through one."""
    lifetime = np.random.default_rng(1).geometric(0.5, 20_000)
    end = np.tile([1, 2], 10_000)
    frame = pd.DataFrame({"t": np.minimum(lifetime, end), "d": (lifetime <= end) * 1})
    (completed,) = survival.InformativeCensoring(frame, "~ 1", **COLUMNS, until=2).impute(1, rng=1)
    lost = (frame["t"] == 1) & (frame["d"] == 0)
    assert completed["d"][lost].mean() == pytest.approx(0.5, abs=0.03) and (completed["t"][lost] == 2).all()


def test_the_model_is_refitted_for_each_imputation():
    """50 rows tell the chance of an event for 950 dropouts, so its posterior variance is about 0.25 / 51."""
    frame = pd.DataFrame({"t": [*np.linspace(1, 2, 25), *[3] * 25, *[0.5] * 950], "d": [1] * 25 + [0] * 975})
    completed = survival.InformativeCensoring(frame, "~ 1", **COLUMNS, until=3).impute(150, rng=1)
    assert np.var([each["d"][50:].mean() for each in completed]) == pytest.approx(0.25 / 51 + 0.25 / 950, rel=0.3)


def test_figures_of_rs_informative_censoring(reference_data):
    frame, columns = pd.read_csv(reference_data / "censoring_trial.csv"), {"time": "time", "event": "event"}
    plain = survival.cox(frame, "~ arm", **columns)
    assert (plain.estimate[0], plain.se[0]) == pytest.approx((0.989799, 0.170981), abs=1e-6)
    model = survival.InformativeCensoring(frame, "~ arm", **columns, groups="arm", until="planned_end")
    ratios = {1: [0, 1 / math.e, math.e, math.inf]}
    found = missing.sensitivity(model, lambda each: survival.cox(each, "~ arm", **columns), hazard_ratio=ratios, rng=1)
    assert found.estimate[[0, 3]] == pytest.approx(
        [0.561767, 2.146058], abs=1e-6
    )  # as from coxph, on the data so changed
    assert found.estimate[[1, 2]] == pytest.approx([0.765, 1.387], abs=0.04)


def test_tipping_point_of_a_restricted_mean():
    """The drug's lifetimes have a restricted mean of 2.256, and the placebo's of 1.747."""

    def gain(imputations):
        return (
            survival.kaplan_meier(imputations, **COLUMNS, groups="arm").restricted_mean(3).contrast(reference="placebo")
        )

    model = model_of(trial(600))
    curve = missing.sensitivity(model, gain, hazard_ratio={"drug": [1, 3, 9, 27]}, imputations=5, rng=1)
    assert (np.diff(curve.estimate) < 0).all() and curve.lower[0] < 2.256 - 1.747 < curve.upper[0]
    tipped = missing.tipping_point(model, gain, hazard_ratio={"drug": [1, 3, 9, 27]}, imputations=5, rng=1)
    last_significant = [1, 3, 9, 27][np.flatnonzero(curve.lower > 0)[-1]]
    assert last_significant < tipped.to_pandas()["hazard ratio of drug"][0] < 3 * last_significant


def test_one_seed_gives_one_result_in_any_order_and_types_survive():
    frame = trial(200).assign(lost=lambda d: d["t"] == 1)
    frame = frame.assign(t=pd.to_timedelta(frame["t"], unit="D").dt.round("s"), d=frame["d"].map({0: "no", 1: "yes"}))
    options = {"formula": "~ arm + x", "event_value": "yes", "dropout": "lost", "until": None}
    model = pickle.loads(pickle.dumps(model_of(frame, **options)))
    first, second = model.impute(1, rng=1)[0], model_of(frame[::-1], **options).impute(1, rng=1)[0]
    pd.testing.assert_frame_equal(first, second[::-1])
    assert first.dtypes.equals(frame.dtypes) and (first["d"] == "yes").sum() > (frame["d"] == "yes").sum()


def test_a_design_and_earlier_imputations():
    frame = trial(400).assign(w=np.tile([1.0, 3], 200), psu=np.arange(400) % 40)
    frame.loc[::7, "t"] = np.nan
    design = survey.Design(frame, weights="w", clusters="psu").subset(lambda d: d["x"] > -1)
    times = survival.impute(design, **COLUMNS, groups="arm", imputations=3, proper=True, rng=1)
    fit = survival.cox(model_of(times, hazard_ratio=2).impute(3, rng=1), "~ arm", **COLUMNS)
    assert "linearized" in fit.method and fit.df[0] < 39 and fit.n[0] == (frame["x"] > -1).sum()
    with pytest.raises(DataError, match="no more than"):
        model_of(times).impute(4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"until": 2}, "is after until= in .* cannot come before the censoring"),
        ({"until": None}, "Say who dropped out"),
        ({"until": [2, 3]}, "one time"),
        ({"until": "x"}, "'x' is negative"),
        ({"dropout": "arm"}, "True or 1 for a dropout"),
        ({"dropout": "d"}, "nothing to impute"),
        ({"hazard_ratio": -1}, "not its logarithm"),
        ({"hazard_ratio": {"drug": [1, 2]}}, "missing.sensitivity"),
        ({"hazard_ratio": {"Drug": 2}}, "Did you mean 'drug'"),
        ({"reference": "control"}, "no group 'control'"),
        ({"strategy": "jump_to_reference"}, "reference='placebo'"),
        ({"formula": "~ arm + t"}, "which is the outcome"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(DataError, match=message):
        model_of(trial(60), **options)
