"""Reference-based strategies, against rbmi and SAS, a textbook loop, and trials with a known truth."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import textbook_trial
from benchmarks import trial_study as study
from benchmarks.common import repeat
from surveymiss import DataError, DataWarning, missing

FOUR, VISITS = list(study.STRATEGIES), study.VISITS
COMMON = {"conditional": "gaussian", "covariance": "common"}
POINT = {"term": "drug", "bootstrap": 0, "rng": 1}
ANCOVA = "y3 ~ drug + baseline"


def simulated(size=200, seed=0, strategy="mar", shape="Gaussian"):
    return study.trial(strategy, shape, size, 1.0, np.random.default_rng(seed))[1]


def model_of(data, strategy="mar", **options):
    options = {"columns": VISITS, "given": "baseline", "groups": "drug", "reference": 0} | options
    return missing.PatternMixture(data, strategy=strategy, **options)


@pytest.fixture(scope="module")
def antidepressant(reference_data):
    long = pd.read_csv(reference_data / "antidepressant.csv")
    wide = missing.widen(long, id="PATIENT", time="VISIT", value="CHANGE", keep="THERAPY")
    visits = [f"CHANGE_{visit}" for visit in range(4, 8)]
    return functools.partial(missing.PatternMixture, wide, visits, groups="THERAPY", reference="PLACEBO", **COMMON)


def test_conditional_means_of_the_antidepressant_trial(antidepressant):
    model, formula = antidepressant(given="BASVAL"), "CHANGE_7 ~ THERAPY + BASVAL"
    table = missing.sensitivity(model, "regress", formula, term="THERAPY", strategy=FOUR, variance="jackknife")
    assert table.estimate == pytest.approx([-2.802, -2.371, -2.126, -2.449], abs=1e-3)
    assert table.se == pytest.approx([1.107, 0.981, 0.858, 1.001], abs=1e-3)
    assert "jackknife" in table.method and "mc_se" not in table.to_pandas()
    assert [label.get_text() for label in table.plot().get_yticklabels()] == FOUR


@pytest.mark.parametrize(
    ("strategy", "rbmi", "sas", "se", "first_shift"),
    [
        ("mar", -2.830, -2.825, 1.123, 3),
        ("copy_reference", -2.394, -2.400, 1.112, 1),
        ("jump_to_reference", -2.148, -2.144, 1.135, 0),
        ("copy_increments", -2.479, -2.481, 1.112, 2),
    ],
)
def test_rubins_rules_on_the_antidepressant_trial(antidepressant, strategy, rbmi, sas, se, first_shift):
    model = antidepressant(given=["BASVAL", "GENDER"], strategy=strategy)
    shift, formula = {"DRUG": {"CHANGE_7": [-2, 0, 4]}}, "CHANGE_7 ~ THERAPY + BASVAL + GENDER"
    tipping = missing.tipping_point(
        model, "regress", formula, term="THERAPY", shift=shift, variance="rubin", draws=150, rng=1
    )
    found = tipping.grid.to_pandas().iloc[1]
    assert [found["estimate"]] * 2 == pytest.approx([rbmi, sas], abs=3 * found["mc_se"])
    assert found["se"] == pytest.approx(se, abs=0.03) and "Rubin" in tipping.grid.method
    # A unit of shift moves the effect by 0.24, the share of the drug arm that is missing.
    slack = 3 * found["mc_se"] / 0.24
    assert first_shift - 1 - slack < tipping.points[0] < first_shift + slack


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_conditional_means_are_the_textbooks(seed):
    data = simulated(80, seed)
    data.loc[:3, VISITS] = np.nan  # patients with no visit after baseline
    expected = textbook_trial.effects(data[VISITS].to_numpy(), data["baseline"], data["drug"])
    found = [model_of(data, name, **COMMON).regress(ANCOVA, **POINT).estimate[0] for name in textbook_trial.STRATEGIES]
    assert found == pytest.approx(expected, abs=1e-4)


def test_the_jackknife_is_a_loop_of_refits():
    data = simulated(50)
    expected = textbook_trial.jackknife(*(data[name].to_numpy() for name in (VISITS, "baseline", "drug")), FOUR)
    table = missing.sensitivity(
        model_of(data, **COMMON), "regress", ANCOVA, term="drug", strategy=FOUR, variance="jackknife"
    )
    assert table.se == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("options", [COMMON, {"conditional": "gaussian"}, {}], ids=["common", "separate", "donors"])
def test_a_gap_before_the_last_visit_is_mar(options):
    data = simulated(1500).dropna()
    hidden = data.index[(data["drug"] == 1) & (np.arange(len(data)) % 3 == 0)]
    gapped = data.assign(y2=data["y2"].drop(hidden))
    filled = model_of(gapped, "jump_to_reference", order=VISITS, **options).impute(5, rng=1)
    # The reference arm lies 0.7 higher.
    assert np.mean([each["y2"][hidden] for each in filled]) == pytest.approx(data["y2"][hidden].mean(), abs=0.17)
    assert "Gaps before a patient's last visit are" in filled.method


@pytest.mark.parametrize(("options", "tolerance"), [(COMMON, 1e-9), ({}, 0.02)], ids=["gaussian", "donors"])
def test_each_patient_can_have_a_strategy(options, tolerance):
    data = simulated(600)
    leaves = data["y3"].isna()
    data["first"] = np.where(np.arange(600) < 300, "jump_to_reference", "mar")
    data["second"] = pd.Series(np.where(np.arange(600) < 300, "mar", "jump_to_reference")).where(leaves)
    first, second, mar, jump = (
        model_of(data, name, **options).regress(ANCOVA, **POINT).estimate[0]
        for name in ("first", "second", "mar", "jump_to_reference")
    )
    assert mar < min(first, second) < max(first, second) < jump
    assert first + second == pytest.approx(mar + jump, abs=tolerance)


def test_a_reference_alone_is_copy_reference():
    data = simulated()
    alone, named = (model_of(data, strategy) for strategy in (None, "copy_reference"))
    assert alone.mean(bootstrap=0, rng=1).estimate.tolist() == named.mean(bootstrap=0, rng=1).estimate.tolist()
    assert "copy reference" in alone.assumption


def test_shifts_by_arm_visit_and_pattern():
    data = simulated()
    plain = model_of(data, **COMMON).mean(bootstrap=0).estimate
    shifted = model_of(data, shift={1: {"100": {("y2", "y3"): 2}, "110": {"y3": 1}}}, **COMMON).mean(bootstrap=0)
    drug = data[data["drug"] == 1]
    early, late = drug["y2"].isna().mean(), drug["y3"].isna().mean() - drug["y2"].isna().mean()
    assert shifted.estimate - plain == pytest.approx([0, 0, 0, 0, 2 * early, 2 * early + late])


@pytest.mark.parametrize("variance", ["jackknife", "bootstrap", "rubin"])
def test_the_tipping_point_is_where_p_is_5_percent(variance):
    data, options = simulated(80), {"term": "drug", "variance": variance, "bootstrap": 60, "rng": 1}
    options |= {"draws": 20} if variance == "rubin" else {}
    search = functools.partial(missing.sensitivity, model_of(data, **COMMON), "regress", ANCOVA, **options)
    shift = {1: {"y3": np.linspace(0, 5, 11)}}
    point = missing.tipping_point(model_of(data, **COMMON), "regress", ANCOVA, shift=shift, **options).points[0]
    there = search(shift={1: {"y3": [point]}})
    assert there.to_pandas()["p_value"][0] == pytest.approx(0.05, abs=1e-3) and variance in there.method.lower()


@pytest.mark.parametrize("options", [COMMON, {"conditional": "gaussian", "strategy": None}])
@pytest.mark.parametrize("variance", ["jackknife", "rubin"])
def test_whole_number_scores_do_an_ancova_no_harm(options, variance):
    data = simulated(80)
    whole = data.assign(**{name: (2 * data[name]).round() for name in VISITS})
    found, expected = (
        model_of(each, **options).regress(ANCOVA, term="drug", variance=variance, rng=1) for each in (whole, data)
    )
    assert found.estimate / 2 == pytest.approx(expected.estimate, abs=0.1) and len(found.remarks) == 1


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"strategy": "j2r"}, "strategy='j2r' is not an option"),
        ({"why": "jump_to_ref"}, {"strategy": "why"}, "Did you mean 'jump_to_reference'"),
        ({"why": lambda d: d["y3"].notna().map({True: "mar"})}, {"strategy": "why"}, "Every patient who leaves"),
        ({}, {"strategy": "jump_to_reference", "reference": None}, "needs a reference arm"),
        ({"y3": lambda d: d["y3"].where(d["drug"] == 1)}, {}, "No one is left at 'y3'.*It is the reference arm"),
        ({}, {"columns": ["y1", "y3", "y2"]}, "their names suggest"),
        ({"end": lambda d: d["y3"]}, {"columns": ["y1", "end", "y2"]}, "would come back after a gap"),
        ({}, {"restriction": "complete"}, "Leave restriction= out"),
        ({}, {"covariance": "common"}, "unless conditional='gaussian'"),
        ({"y3": lambda d: (d["y3"] > 0).where(d["y3"].notna()) * 1.0}, {"strategy": "last_mean"}, "moves means"),
    ],
)
def test_bad_input(change, options, message):
    with pytest.raises(DataError, match=message):
        model_of(simulated().assign(**change), **options)


def test_a_gaussian_model_warns_of_a_point_mass_when_shares_are_wanted():
    model = model_of(simulated().assign(y3=lambda d: d["y3"].clip(lower=-1)), **COMMON)
    with pytest.warns(DataWarning, match="'y3' have few levels, a point mass"):
        model.cdf("y3", -1, draws=2, bootstrap=0, rng=1)


def test_a_patient_who_changes_arm():
    long = pd.DataFrame({"id": np.arange(80) // 2, "week": [4, 8] * 40, "arm": ["a"] * 41 + ["b"] * 39, "y": 2.0})
    with pytest.raises(DataError, match="'arm' changes within 1 subject, such as id=20"):
        missing.widen(long, id="id", time="week", value="y", keep="arm")
    with pytest.warns(DataWarning, match="'arm' changes within 1 subject.*so it is left out"):
        missing.widen(long, id="id", time="week", value="y")


def test_a_patient_with_no_visit_is_kept():
    long = pd.DataFrame({"id": [1, 1, 2], "arm": list("aab"), "week": [4, 8, None], "y": [2, 3, None]})
    wide = missing.widen(long, id="id", time="week", value="y")
    assert wide["arm"].tolist() == ["a", "b"] and wide.loc[1, ["y_4", "y_8"]].isna().all()


@pytest.mark.simulation
@pytest.mark.parametrize("truth", FOUR)
def test_the_matching_strategy_alone_recovers_the_truth(truth):
    full, data = study.trial(truth, "skewed", 20_000, 3.0, np.random.default_rng(0))
    target = np.linalg.lstsq(full[["drug", "baseline"]].assign(one=1), full["y3"], rcond=None)[0][0]
    # Given the full data, an estimate has an SD of about 0.01.
    for options in (COMMON, {"conditional": "gaussian"}, {"conditional": "matching"}):
        found = model_of(data, truth, **options).regress(ANCOVA, draws=2, **POINT)
        assert found.estimate == pytest.approx(target, abs=0.035)
    others = [model_of(data, name, **COMMON).regress(ANCOVA, **POINT).estimate[0] for name in FOUR if name != truth]
    assert np.abs(np.array(others) - target).min() > 0.035


@pytest.mark.simulation
@pytest.mark.parametrize("analysis", ["gaussian", "donors"])
def test_resampling_gives_the_spread_between_trials(analysis):
    def estimate(seed):
        data = simulated(200, seed, "jump_to_reference", "skewed")
        return model_of(data, "jump_to_reference", **study.ANALYSES[analysis][0]).regress(ANCOVA, draws=5, **POINT)

    spread = np.std([each.estimate[0] for each in repeat(estimate, 80)], ddof=1)
    ses = [study.once("jump_to_reference", "skewed", analysis, 1.0, seed)[2] for seed in range(4)]
    assert np.mean(ses) == pytest.approx(spread, rel=0.22)
