"""Several designs as one."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import surveymiss
from surveymiss import DataError, DataWarning, datasets, survey
from tests.survey.designs import DESIGNS, clustered, paired, stratified, two_stage

pytestmark = pytest.mark.filterwarnings("ignore:The designs' categories differ")


def brewer():
    data = datasets.api("stratified")
    return survey.Design(data.assign(p=data["enroll"] / 1e4), probabilities="p", strata="stype", pps="brewer")


KINDS = DESIGNS | {
    "Brewer": brewer,
    "subset": lambda: two_stage().subset(lambda d: d["dnum"] > 200),
    "trimmed": lambda: two_stage().trim(upper=100),
    "nonresponse": lambda: stratified().assign(r=lambda d: d["snum"] % 4 > 0).adjust_nonresponse("r", "~ meals"),
}


@pytest.mark.parametrize(
    "kinds",
    [
        ("stratified", "weights alone"),
        ("two-stage", "stratified", "cluster"),
        ("Brewer", "two-stage", "weights alone"),
        ("subset", "trimmed", "lonely remove"),
        ("calibrated", "raked", "poststratified"),
        ("certainty units", "nonresponse"),
        ("JK1", "supplied successive_difference", "JKn"),
        ("raked replicates", "supplied jkn", "bootstrap"),
    ],
)
def test_each_design_keeps_its_own_answers_and_they_are_independent(kinds):
    designs = {kind: KINDS[kind]() for kind in kinds}
    whole = survey.combine(designs, key="year", weights="sum")
    whole = pickle.loads(pickle.dumps(whole))
    alone = [design.mean("api00", df="design") for design in designs.values()]
    found = whole.mean("api00", by="year", df="design")
    assert found.keys["year"].tolist() == list(kinds)
    np.testing.assert_allclose([found.estimate, found.df], np.hstack([[each.estimate, each.df] for each in alone]))
    np.testing.assert_allclose(found.covariance, np.diag([each.se[0] ** 2 for each in alone]), rtol=1e-9, atol=1e-9)
    assert whole.degrees_of_freedom == sum(design.degrees_of_freedom for design in designs.values())
    totals = [design.total("api00") for design in designs.values()]
    averaged = survey.combine(designs).total("api00")
    assert averaged.estimate == pytest.approx(np.mean([each.estimate for each in totals]))
    assert averaged.se == pytest.approx(np.linalg.norm([each.se for each in totals]) / len(kinds))
    assert f"{len(whole.data):,} rows" in repr(whole)


def test_strata_that_share_labels_stay_apart_unless_the_psus_are_the_same():
    first = paired()
    second = first.assign(api00=lambda d: d["api99"])
    change = first.mean(["api00", "api99"]).contrast([-1, 1])
    apart = survey.combine({2000: first, 1999: second}, key="year")
    assert apart.degrees_of_freedom == 20
    assert "independent=False" in " ".join(apart.mean("api00").remarks)
    panel = survey.combine({2000: first, 1999: second}, key="year", independent=False)
    assert panel.degrees_of_freedom == 10
    assert panel.mean("api00", by="year").contrast(reference=2000).se == pytest.approx(change.se)
    assert panel.glm("api00 ~ year").estimate[1] == pytest.approx(-change.estimate[0])
    halves = survey.combine({"a": first.to_replicates("brr"), "b": second.to_replicates("brr")}, independent=False)
    expected = first.to_replicates("brr").mean(["api00", "api99"]).contrast([-1, 1])
    assert halves.mean("api00", by="survey").contrast([-1, 1]).se == pytest.approx(expected.se)
    assert halves.degrees_of_freedom == 10


@pytest.mark.parametrize("kinds", [("calibrated", "stratified"), ("JK1", "BRR")])
def test_the_whole_can_be_subset_and_standardized(kinds):
    def adjusted(design, **options):
        return design.subset(lambda d: d["meals"] > 5).standardize("awards", [1, 2], **options)

    designs = {kind: KINDS[kind]() for kind in kinds}
    found = adjusted(survey.combine(designs, weights={kinds[0]: 2, kinds[1]: 3.2}), within="survey")
    alone = [adjusted(design).mean("api00") for design in designs.values()]
    np.testing.assert_allclose(found.mean("api00", by="survey").se, [each.se[0] for each in alone], rtol=1e-9)


def test_replicates_of_the_whole_repeat_each_designs_calibration():
    whole = survey.combine({"a": DESIGNS["poststratified"](), "b": clustered()}).to_replicates(
        "jackknife", center="estimate"
    )
    alone = DESIGNS["poststratified"]().to_replicates("jackknife", center="estimate")
    assert whole.mean("api00", by="survey").se[0] == pytest.approx(alone.mean("api00").se[0])


def year(levels, ordered=True, library=pd.DataFrame, **more):
    answers = pd.Categorical(np.resize(levels, 60), levels, ordered=ordered)
    frame = pd.DataFrame({"answer": answers, "w": 1.0, **more})
    if library is pl.DataFrame:
        frame = pl.from_pandas(frame).with_columns(pl.col("answer").cast(pl.String).cast(pl.Enum(levels)))
    return survey.Design(frame, weights="w")


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame])
def test_categories_that_differ_are_merged_in_order_and_warned_of(library):
    years = {"z": year(["low", "high"], library=library), "a": year(["low", "mid", "high"], library=library, new=True)}
    with pytest.warns(DataWarning, match="'z' has no answer=mid"):
        whole = survey.combine(years)
    assert isinstance(whole.data, library)
    shares = whole.proportion("answer", by="survey")
    assert shares.keys["answer"].tolist() == ["low", "mid", "high"] * 2
    assert shares.estimate == pytest.approx([1 / 2, 0, 1 / 2, 1 / 3, 1 / 3, 1 / 3])
    with pytest.raises(DataError, match="'new' is missing in 60 rows"):
        whole.mean("new")


def test_an_order_that_the_years_leave_open_is_not_made_up():
    whole = survey.combine({1: year(["low", "mid"]), 2: year(["low", "high"])})
    assert not whole.data["answer"].cat.ordered


def test_imputations_are_combined_one_by_one():
    frames = [
        datasets.api("stratified").assign(y=lambda d, k=k: d["api00"] + k * (d["meals"] > 80)) for k in (0, 30, 90)
    ]
    imputed = survey.Design(surveymiss.Imputations.from_frames(frames), weights="pw", strata="stype")
    whole = survey.combine({"a": imputed, "b": clustered().assign(y=lambda d: d["api00"])})
    assert whole.mean("y", by="survey").se == pytest.approx([imputed.mean("y").se[0], clustered().mean("api00").se[0]])


@pytest.mark.parametrize(
    ("second", "options", "words"),
    [
        (lambda: year(["b", "a"]), {}, "different orders"),
        (lambda: year(["a", "b"], code="02"), {}, "differs in type"),
        (lambda: year(["a", "b"]).to_replicates("jackknife"), {}, "to_replicates"),
        (lambda: year(["a", "b"]), {"key": "code"}, "another key"),
        (lambda: year(["a", "b"]), {"weights": {1: 0.5}}, "positive factor"),
        (lambda: year(["a", "b"]), {"independent": False}, "identifier"),
    ],
)
def test_designs_that_do_not_fit_together_are_refused(second, options, words):
    with pytest.raises(DataError, match=words):
        survey.combine({1: year(["a", "b"], code=2), 2: second()}, **options)
