"""Ratios, moments, shares, tables and users' statistics, and the rows that get a note in place of an interval."""

from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

from surveymiss import DataError, DataWarning, datasets, survey
from tests.survey.designs import clustered, paired, stratified

SCHOOLS = datasets.api("stratified")


def unweighted(**columns):
    return survey.Design(pd.DataFrame(columns).assign(w=10.0), weights="w")


def test_equal_weights_give_the_textbooks_statistics():
    design = unweighted(x=SCHOOLS["meals"], y=SCHOOLS["api00"] + 2.0**30, g=SCHOOLS["awards"])
    assert design.variance("y").estimate == pytest.approx(SCHOOLS["api00"].var(), rel=1e-12)
    assert design.correlation(["x", "y"]).estimate == pytest.approx(SCHOOLS["meals"].corr(SCHOOLS["api00"]), rel=1e-12)
    ours, theirs = design.mean("x").test(null=42), stats.ttest_1samp(SCHOOLS["meals"], 42)
    assert (ours.statistic[0], ours.p_value[0]) == pytest.approx(tuple(theirs))


def test_a_ratio_is_the_delta_method_on_two_totals():
    ratio, totals = clustered().ratio("api00", "api99"), clustered().total(["api00", "api99"])
    assert ratio.se == pytest.approx(totals.transform(lambda e: e["api00"] / e["api99"]).se, rel=1e-8)


def test_each_row_has_its_unweighted_size_and_its_cv():
    means = stratified().subset(SCHOOLS["meals"] > 20).mean("api00", by="stype")
    details = means.to_pandas(details=True)
    assert details["n"].tolist() == SCHOOLS.query("meals > 20")["stype"].value_counts(sort=False).sort_index().tolist()
    np.testing.assert_allclose(details["cv"], means.se / means.estimate)
    assert list(means.to_pandas()) == ["stype", "estimate", "se", "lower", "upper", "note"]


def test_a_tables_shares_sum_to_one_and_its_counts_are_counts():
    table = clustered().table("stype", "awards")
    np.testing.assert_allclose(table.covariance, clustered().count(by=["stype", "awards"]).covariance)
    for of, keys in (("row", ["stype"]), ("column", ["awards"])):
        np.testing.assert_allclose(table.shares(of).to_pandas().groupby(keys)["estimate"].sum(), 1)
    np.testing.assert_allclose(table.shares("all").estimate, table.estimate / table.estimate.sum())


def test_rao_and_scotts_statistic_is_pearsons_in_a_simple_random_sample():
    test = unweighted(a=SCHOOLS["stype"], b=SCHOOLS["awards"]).table("a", "b").test("chi_square")
    pearson = stats.chi2_contingency(pd.crosstab(SCHOOLS["stype"], SCHOOLS["awards"])).statistic
    assert test.statistic == pytest.approx(pearson * 199 / 200)


def test_sparse_and_degenerate_tables_say_so():
    design = unweighted(a=list("aaabbbcc"), b=list("xyxyxyxx"), c=list("kkkkkkkk"))
    assert "No row is in this cell" in design.table("a", "b").note[-1]
    assert "rough" in design.table("a", "b").test().note[0]
    assert np.isnan(design.table("a", "c").test().p_value)


def test_a_declared_level_that_no_one_has_gets_an_upper_limit():
    levels = ["lo", "mid", "hi"]
    for column in (pd.Categorical(["lo", "hi"] * 10, levels), pl.Series(["lo", "hi"] * 10, dtype=pl.Enum(levels))):
        frame = (pl if isinstance(column, pl.Series) else pd).DataFrame({"g": column, "w": [5.0] * 20})
        shares = survey.Design(frame, weights="w").proportion("g")
        assert shares.keys["g"].tolist() == levels
        assert (shares.estimate[1], shares.upper[1]) == pytest.approx((0, 1 - 0.025 ** (1 / 20)))


def test_korn_and_graubards_interval_caps_an_effective_size_above_the_rows():
    # Five cases among 118 rows, spread so evenly over the PSUs that the SE is tiny.
    data = pd.DataFrame({"psu": np.arange(118) % 5, "case": np.arange(118) < 5, "w": 100.0})
    design = survey.Design(data, weights="w", clusters="psu")
    beta, capped = (design.proportion("case", interval=kind) for kind in ("beta", "korn_graubard"))
    assert "korn_graubard" in beta.note[1] and beta.upper[1] < 0.05
    assert (capped.lower[1], capped.upper[1]) == pytest.approx(tuple(stats.binomtest(5, 118).proportion_ci()))


@pytest.mark.parametrize(
    ("cases", "rows", "verdict"),
    [
        (10, 25, "suppress"),  # fewer than 30 rows
        (20, 40, "suppress"),  # wider than 0.3
        (5, 100, "suppress"),  # wider than 0.05, and than 130% of the share
        (95, 100, "complement unreliable"),
        (2, 400, "reliable"),  # narrower than 0.05
        (0, 400, "review"),
        (30, 100, "reliable"),
    ],
)
def test_nchss_standard_of_reliability(cases, rows, verdict):
    shares = unweighted(case=np.arange(rows) < cases).proportion("case", interval="korn_graubard")
    assert shares.to_pandas()["reliability"][1] == verdict


def test_a_group_within_one_psu_has_no_interval():
    design = paired().assign(g=lambda d: (d["pair"] == 0) & (d["half"] == 0))
    weights = design.to_replicates("fay").replicate_weights().round(3)
    supplied = survey.ReplicateDesign(design.data, weights="pw", replicates=weights, kind="fay", rho=0.5)
    for each in (design, design.to_replicates("fay"), supplied):
        for found in (each.mean("api00", by="g"), each.ratio("api00", "api99", by="g"), each.variance("ell", by="g")):
            assert np.isnan(found.lower).tolist() == [False, True]
            assert "one PSU" in found.note[1]


def test_a_constant_has_no_interval_except_in_a_census():
    data = {"y": [False] * 6, "w": [1] * 6, "n": [6] * 6}
    sampled, census = (survey.Design(data, weights="w", fpc=fpc).mean("y") for fpc in (None, "n"))
    assert np.isnan(sampled.upper) and "do not vary" in sampled.note[0]
    assert (census.upper, census.note) == (0, ("",))


def test_a_domains_degrees_of_freedom_are_told_apart_from_the_designs():
    design = paired().assign(y=lambda d: d["api00"].where(d["pair"] > 1))
    found = design.mean("y", missing="omit", df="design")
    assert (found.df[0], design.degrees_of_freedom) == (8, 10)
    assert "df=design.degrees_of_freedom" in repr(found)


def test_fragile_ratios_and_variances_have_notes():
    assert "may be zero" in unweighted(y=[1, 2, 3, 4], x=[-3, 1, 4, -1]).ratio("y", "x").note[0]
    assert "extreme rows" in unweighted(y=[*range(200), 5000]).variance("y").note[0]
    assert not unweighted(y=range(200)).variance("y").note[0]


@pytest.mark.parametrize("method", ["balanced", "ipw", "doubly_robust"])
def test_an_integrated_fits_groups_add_up_to_the_whole(method):
    join = partial(survey.integrate, "api00 ~ meals + stype", stratified(), datasets.api()[::5], method=method)
    fit = join()
    added, whole = fit.total(by="stype").contrast([1, 1, 1]), fit.total()
    if method == "doubly_robust":
        # Kim and Haziza's term, which comes with the fpc, is never subtracted. So no group's offsets another's.
        assert added.se > whole.se
        fit = join(fpc=False)
        added, whole = fit.total(by="stype").contrast([1, 1, 1]), fit.total()
    assert (added.estimate, added.se) == (pytest.approx(whole.estimate), pytest.approx(whole.se, rel=1e-6))
    assert fit.total(by="stype").transform(np.sum).se == pytest.approx(added.se)


def test_a_users_statistic_has_the_variance_of_the_built_in_one():
    def means(frame, weights):
        return {name: np.average(frame[name], weights=weights) for name in ("api00", "ell")}

    design = paired().to_replicates("brr")
    own, built_in = design.estimate(means, by="awards"), design.mean(["api00", "ell"], by="awards")
    np.testing.assert_allclose(own.covariance, built_in.covariance, rtol=1e-9)
    assert "use its weights" in design.estimate(lambda frame, weights: frame["ell"].mean()).note[0]


def test_new_columns_and_subsets_keep_the_calibration():
    counts = {"No": 1072, "Yes": 5122}
    expected = survey.Design(SCHOOLS.assign(gain=SCHOOLS["api00"] - SCHOOLS["api99"]), weights="pw")
    expected = expected.poststratify("sch_wide", counts).subset(SCHOOLS["ell"] > 9).mean("gain")
    for data in (SCHOOLS, pl.from_pandas(SCHOOLS), pl.from_pandas(SCHOOLS).lazy()):
        design = survey.Design(data, weights="pw").poststratify("sch_wide", counts)
        by_expression = design.assign(gain=pl.col("api00") - pl.col("api99")).subset(pl.col("ell") > 9)
        by_function = design.subset(lambda d: d["ell"] > 9).assign(gain=lambda d: d["api00"] - d["api99"])
        assert by_expression.mean("gain").se == pytest.approx(expected.se)
        assert by_function.mean("gain").se == pytest.approx(expected.se)


def test_a_comparison_that_turned_gaps_into_false_warns():
    design = unweighted(bmi=[20, 35, None, 31])
    with pytest.warns(DataWarning, match="False in 1 row where 'bmi' is missing"):
        design.assign(obese=lambda d: d["bmi"] >= 30).mean("obese")
    assert design.assign(obese=pl.col("bmi") >= 30).mean("obese", missing="omit").estimate == pytest.approx(2 / 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: d.assign(pw=1), "built from 'pw'"),
        (lambda d: d.assign(x=[1, 2]), "2 values"),
        (lambda d: d.assign(x=pl.col("meal") > 1), "Did you mean 'meals'"),
        (lambda d: d.subset(pl.col("meals") > 100), "no row"),
        (lambda d: d.table("stype", "stype"), "a column of their own"),
        (lambda d: d.table("stype", "awards").shares("rows"), "Choose from"),
        (lambda d: d.correlation(["ell"]), "two or more"),
        (lambda d: d.mean([]), "at least one"),
        (lambda d: d.estimate("gini"), "takes a function"),
        (lambda d: d.estimate(lambda frame, weights: "high", replicates=2), "must return a number"),
        (lambda d: d.to_replicates("jackknife").estimate(len, rng=1), "own replicates"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(DataError, match=message):
        call(stratified())
