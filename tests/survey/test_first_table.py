"""describe, rank tests and weighted plots."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import surveymiss
from surveymiss import DataError, DataWarning, missing, survey
from tests.contract.data import DATA
from tests.core.test_saving import cells
from tests.survey.designs import DESIGNS, stratified

PEOPLE = {
    "age": [20, 30, 40, None, 50, 60.5],
    "smokes": [True, False, False, False, True, True],
    "area": ["n", "s", None, "s", "s", "n"],
    "sex": list("fffmmm"),
    "w": [1, 1, 2, 2, 3, 1],
}


def test_a_table_worked_by_hand(tmp_path):
    frame = pd.DataFrame(PEOPLE)
    frame.attrs["labels"] = {"age": "Age in years", "area": "AREA"}
    table = survey.Design(frame, weights="w").describe(["age", "smokes", "area"], by="sex", labels={"area": "Area"})
    table.save(tmp_path / "a.docx")
    assert cells(tmp_path / "a.docx") == [
        ["Characteristic", "Overall (n = 6)", "f (n = 3)", "m (n = 3)"],
        ["Age in years, mean (SD)", "42.6 (13.5)", "32.5 (10.2)", "52.6 (6.4)"],
        ["Unknown", "1", "0", "1"],
        ["smokes, n (%)", "3 (50.0)", "1 (25.0)", "2 (66.7)"],
        ["Area, n (%)", "", "", ""],
        ["n", "2 (25.0)", "1 (50.0)", "1 (16.7)"],
        ["s", "3 (75.0)", "1 (50.0)", "2 (83.3)"],
        ["Unknown", "1", "1", "0"],
    ]


@pytest.mark.parametrize("form", [pl.from_pandas, lambda data: pl.from_pandas(data).lazy(), pa.Table.from_pandas])
def test_the_table_is_the_same_for_any_frame_and_any_order_of_rows(form):
    def table(data):
        design = survey.Design(data, weights="w", clusters="psu")
        return design.describe(["hours worked", "Größe", "pay-2020", "died"], by="arm", test=True, medians="pay-2020")

    ours = pickle.loads(pickle.dumps(table(form(DATA.convert_dtypes().iloc[::-1]))))
    pd.testing.assert_frame_equal(ours.to_pandas(), table(DATA).to_pandas(), rtol=1e-9)
    assert len(ours.to_polars()) == len(ours)
    assert "<b>" not in ours._repr_html_() and "&lt;b&gt;" in ours._repr_html_()


def with_gaps(design):
    return design.assign(y=lambda d: d["api00"].mask(d["snum"] % 7 == 0), code=lambda d: d["cnum"] % 3)


def assert_is_its_separate_calls(design):
    table = design.describe(["y", "meals", "code"], by="awards", test=True, medians="meals").to_pandas()
    means, medians, shares = (
        table[(table["summary"] == kind) & table["group"].notna()] for kind in ("mean", "median", "share")
    )
    options = {"by": "awards", "missing": "omit", "df": "design"}
    by_group, quartiles = design.mean("y", **options), design.quantile("meals", [0.25, 0.5, 0.75], **options)
    separate = (
        design.proportion("code", interval="korn_graubard", **options).to_pandas().sort_values(["code", "awards"])
    )
    np.testing.assert_allclose(means[["estimate", "se", "lower"]].T, [by_group.estimate, by_group.se, by_group.lower])
    np.testing.assert_allclose(medians[["q1", "estimate", "q3"]].to_numpy().ravel(), quartiles.estimate)
    np.testing.assert_allclose(shares[["estimate", "upper"]], separate[["estimate", "upper"]])
    tests = [
        by_group.contrast([1, -1]).test(joint=True, adjusted=True),
        design.rank_test("meals", by="awards"),
        design.table("code", "awards").test(),
    ]
    np.testing.assert_allclose(
        [part["p_value"].iloc[0] for part in (means, medians, shares)], [t.p_value for t in tests]
    )
    assert table["estimate"][0] == pytest.approx(design.mean("y", missing="omit").estimate[0])
    return means["sd"] ** 2, design.variance("y", **options).estimate


@pytest.mark.parametrize("kind", ["two-stage", "population size", "raked", "BRR"])
def test_the_table_is_its_separate_calls(kind):
    np.testing.assert_allclose(*assert_is_its_separate_calls(with_gaps(DESIGNS[kind]())))


def test_every_new_estimator_pools_imputations():
    data, rng = with_gaps(stratified()).data, np.random.default_rng(0)
    frames = [
        data.assign(
            y=data["y"].fillna(data["api99"] + rng.normal(30, 60, 200)), code=data["code"].mask(data["y"].isna(), k)
        )
        for k in range(3)
    ]
    design = survey.Design(surveymiss.Imputations.from_frames(frames), weights="pw", strata="stype")
    np.testing.assert_allclose(*assert_is_its_separate_calls(design), rtol=1e-2)
    copies = [survey.Design(frame, weights="pw", strata="stype") for frame in frames]
    for analysis in (
        lambda d: d.gini("y"),
        lambda d: d.lorenz("y", 0.5),
        lambda d: d.poverty("y", share=0.9, by="awards"),
        lambda d: d.mean("y", interval="skewed"),
        lambda d: d.glm("code ~ y", family="ordinal"),
        lambda d: d.glm("code ~ y + awards", family="multinomial").margins("awards"),
    ):
        each = [analysis(copy) for copy in copies]
        variance = np.mean([e.se**2 for e in each], axis=0) + 4 / 3 * np.var([e.estimate for e in each], axis=0, ddof=1)
        np.testing.assert_allclose(analysis(design).se ** 2, variance)
    tests = [copy.rank_test("y", by="awards") for copy in copies]
    assert design.rank_test("y", by="awards").p_value == missing.pool(tests).p_value
    assert design.rank_test("y", by="awards").df < tests[0].df
    heights = [[bar.get_height() for bar in each.plot("y", bins=[0, 600, 2000]).patches] for each in (design, *copies)]
    np.testing.assert_allclose(heights[0], np.mean(heights[1:], axis=0))


def test_what_nchs_would_withhold_is_nowhere():
    design = stratified().assign(few=lambda d: d["snum"].rank(method="first") <= 29)
    verdicts = design.proportion("sch_wide", by="stype", interval="korn_graubard").to_pandas()
    table = design.describe("sch_wide", by="stype", suppress=True)
    found = table.to_pandas().dropna(subset="group").sort_values(["group", "level"])
    withheld = (verdicts["reliability"] == "suppress").tolist()
    assert any(withheld) and found[["n", "estimate", "upper"]].isna().all(axis=1).tolist() == withheld
    assert "Withheld" in repr(table) and "(9.0)" not in repr(table)
    assert design.describe("api00", by="few", suppress=True).to_pandas()["sd"].isna().tolist() == [False, False, True]


def test_kinds_of_columns_and_groups_with_no_values():
    design = survey.Design({"a": np.arange(20) % 9, "b": np.arange(20) % 10, "w": [1] * 20}, weights="w")
    assert design.describe(["a", "b"]).to_pandas()["summary"].tolist() == ["share"] * 9 + ["mean"]
    assert (
        design.describe(["a", "b"], means="a", categories="b").to_pandas()["summary"].tolist()
        == ["mean"] + ["share"] * 10
    )
    design = stratified().assign(y=lambda d: d["api00"].mask(d["stype"] == "H"), z=lambda d: d["y"])
    table = design.describe(["y", "z"], by="stype", test=True, medians="z").to_pandas().query("summary != 'unknown'")
    assert table["estimate"].isna().tolist() == [False, False, True, False] * 2 and table["p_value"].notna().all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"test": True}, "needs by="),
        ({"by": "area"}, "missing='omit'"),
        ({"by": "age"}, "not among those described"),
        ({"medians": "w"}, "which is not described"),
        ({"brackets": "sd"}, "not an option"),
    ],
)
def test_bad_tables_are_refused(options, words):
    with pytest.raises(DataError, match=words):
        survey.Design(PEOPLE, weights="w").describe("age", **options)


def test_a_note_on_intervals_comes_only_with_intervals():
    design = survey.Design({"cost": [1.5] * 20 + [2, 500], "w": [1] * 22}, weights="w")
    assert ["skewed" in repr(design.describe("cost", brackets=b)) for b in ("spread", "interval")] == [False, True]


def test_rows_with_no_group_are_left_out_of_the_whole_table():
    table = survey.Design(PEOPLE, weights="w").describe("smokes", by="area", missing="omit")
    assert table.to_pandas().query("level == True")["estimate"].tolist() == pytest.approx([5 / 8, 1, 3 / 6])
    assert "Omitted 1 row" in repr(table)


def test_the_rank_tests_of_nhanes2(reference_data):
    data = surveymiss.read_table(reference_data / "formats" / "nhanes2.dta")
    design = survey.Design(data, weights="finalwgt", strata="strata", clusters="psu")
    two, three = design.rank_test("bmi", by="sex"), design.rank_test("bmi", by="race")
    # R's ranks of tied rows with unequal weights depend on their order.
    assert (two.statistic, two.df) == (pytest.approx(-8.3735004, rel=1e-5), 30)
    assert (2 * three.statistic, three.p_value) == pytest.approx((25.821798, 9.77121e-5), rel=3e-4)


@pytest.mark.r
@pytest.mark.parametrize("seed", range(3))
def test_rs_survey_on_random_designs(seed):
    from rpy2 import robjects

    import rbridge

    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"s": rng.integers(6, size=150), "psu": rng.integers(3, size=150), "w": rng.uniform(1, 5, 150)})
    data = data.assign(y=rng.normal(size=150), two=rng.integers(2, size=150), three=rng.integers(3, size=150))
    theirs = robjects.r("""function(data) {
        d <- survey::svydesign(~psu, strata = ~s, weights = ~w, data = data, nest = TRUE)
        tests <- c("wilcoxon", "vanderWaerden", "median")
        p <- function(f) sapply(tests, function(t) survey::svyranktest(f, d, t)$p.value)
        fit <- survey::svyolr(factor(three) ~ y + two, d, control = list(reltol = 1e-15))
        c(p(y ~ two), p(y ~ three), coef(fit), survey::SE(fit))
    }""")(rbridge.to_r(data))
    design = survey.Design(data, weights="w", strata="s", clusters="psu")
    scores = ("wilcoxon", "van_der_waerden", "median")
    ours = [design.rank_test("y", by=by, scores=name).p_value for by in ("two", "three") for name in scores]
    fit = design.glm("three ~ y + two", family="ordinal")
    np.testing.assert_allclose(ours, list(theirs)[:6], rtol=1e-9)
    np.testing.assert_allclose([*fit.estimate, *fit.se], list(theirs)[6:], atol=1e-5)


def test_tied_ranks_are_those_of_the_expanded_rows():
    y, w, g = np.array([1, 1, 2, 2, 2, 5]), np.array([3, 1, 2, 1, 4, 1]), np.array([0, 1, 0, 1, 1, 0])
    ranks, groups = (stats.rankdata(y.repeat(w)) - 0.5) / w.sum(), g.repeat(w)
    grades = pd.Categorical.from_codes(np.searchsorted([1, 2, 5], y), ["low", "mid", "high"], ordered=True)
    design = survey.Design({"y": y, "grade": grades, "word": grades.astype(str), "w": w, "g": g}, weights="w")
    for name in ("y", "grade"):
        found = design.rank_test(name, by="g").to_pandas()["estimate"][0]
        assert found == pytest.approx(ranks[groups == 1].mean() - ranks[groups == 0].mean())
    with pytest.raises(DataError, match="no stated order"):
        design.rank_test("word", by="g")


def test_plots_show_the_population():
    design = survey.Design({"y": [1, 2, 3, 4, 30], "w": [1, 3, 3, 2, 1], "g": ["$a$"] * 5}, weights="w")
    assert [bar.get_height() for bar in design.plot("y", bins=[0, 2.5, 4.5]).patches] == pytest.approx([0.16, 0.25])
    box = design.plot("y", by="g")
    assert {float(y) for line in box.lines for y in line.get_ydata()} == {1, 2, 3, 4, 30}
    assert [float(y) for y in box.lines[-1].get_ydata()] == [30]
    assert box.get_xticklabels()[0].get_text() == r"\$a\$"
    assert sum(bar.get_height() * bar.get_width() for bar in design.plot("y").patches) == pytest.approx(1)


def test_nchs_age_adjusted_limits_by_hand():
    rng = np.random.default_rng(0)
    age = np.repeat([0, 1], [60, 240])
    data = pd.DataFrame({"age": age, "y": rng.random(300) < 0.1 + 0.5 * age, "psu": np.arange(300) % 20})
    data = data.assign(w=rng.lognormal(size=300))
    design = survey.Design(data, weights="w", clusters="psu").standardize("age", [0.7, 0.3])
    found = design.proportion("y", interval="korn_graubard")
    p = np.array([np.average(rows["y"], weights=rows["w"]) for _, rows in data.groupby("age")])
    size = 300 * (np.array([0.49, 0.09]) @ (p * (1 - p) / [60, 240])) / found.se[1] ** 2
    size *= (stats.t.ppf(0.975, 299) / stats.t.ppf(0.975, 19)) ** 2
    hits = size * found.estimate[1]
    assert size < 300
    assert found.lower[1] == pytest.approx(stats.beta.ppf(0.025, hits, size - hits + 1))


@pytest.mark.parametrize(("psus", "verdict"), [(8, "review"), (9, "reliable")])
def test_nchs_reviews_a_share_with_under_8_degrees_of_freedom(psus, verdict):
    rows = np.arange(720)
    design = survey.Design({"y": rows < 300, "w": [5] * 720, "psu": rows % psus}, weights="w", clusters="psu")
    assert set(design.proportion("y", interval="korn_graubard").to_pandas()["reliability"]) == {verdict}


def test_a_typed_point_meets_single_precision_values():
    design = survey.Design({"y": np.float32([0.1, 5.7, 20000.1]), "whole": [1, 2, 3], "w": [1, 1, 2]}, weights="w")
    assert design.cdf("y", [0.0999, 0.1, 5.7, 20000.1]).estimate.tolist() == [0, 0.25, 0.5, 1]
    assert design.poverty("y", line=5.7).estimate == [0.25]
    assert design.cdf("whole", 2.99999999).estimate == [0.5]


@pytest.mark.parametrize("labels", [("Upper Vale", "Upper\xa0Vale"), ("North", "NORTH"), ("a", "a "), ("é", "e\u0301")])
def test_labels_that_nearly_match_are_warned_of(labels):
    design = survey.Design({"y": [1, 2, 4, 8], "g": labels * 2, "gene": ["Aa", "AA"] * 2, "w": [1] * 4}, weights="w")
    for analysis in (lambda: design.mean("y", by="g"), lambda: design.proportion("g"), lambda: design.glm("y ~ g")):
        with pytest.warns(DataWarning, match="nearly match"):
            analysis()
    design.mean("y", by="gene")
