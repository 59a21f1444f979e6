"""Results that users made in R, and tables that they typed."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rbridge
from surveymiss import DataError, Estimate, survival
from tests.rbridge.common import lifetimes
from tests.survey.designs import clustered

DESIGN = "svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = apiclus1)"
WON = "I(sch_wide == 'Yes')"
RESULTS = {
    "svymean(~api99 + api00, d, deff = TRUE)": lambda d: d.mean(["api00", "api99"], deff=True),
    "svymean(~I(meals > 40), d)": lambda d: d.assign(poor=pl.col("meals") > 40).mean("poor"),
    "svymean(~stype + sch.wide, d)": lambda d: d.proportion(["sch_wide", "stype"]),
    "svytotal(~interaction(awards, stype), d)": lambda d: d.table("awards", "stype"),
    "svytotal(~api00, as.svrepdesign(d))": lambda d: d.to_replicates("jackknife").total("api00"),
    "svyby(~api00 + api99, ~awards + sch.wide, d, svymean)": lambda d: d.mean(
        ["api00", "api99"], by=["sch_wide", "awards"]
    ),
    "svyby(~stype, ~awards, d, svymean)": lambda d: d.proportion("stype", by="awards"),
    "svyby(~api00, ~stype, d, svyratio, denominator = ~api99)": lambda d: d.ratio("api00", "api99", by="stype"),
    "svyvar(~api00, d)": lambda d: d.variance("api00"),
    "svyquantile(~api00, d, c(0.5, 0.25))": lambda d: d.quantile("api00", [0.25, 0.5]),
    "svyglm(api00 ~ meals * factor(dnum %% 2) + log(api99), d)": lambda d: d.glm(
        "api00 ~ np.log(api99) + C(dnum % 2) * meals"
    ),
    "svyglm(I(sch.wide == 'Yes') ~ relevel(stype, 'M') + I(meals > 40), d, family = quasibinomial)": lambda d: d.glm(
        f"{WON} ~ I(meals > 40) + C(stype, Treatment('M'))", family="logistic"
    ).test(),
    "coef(summary(svyglm(api00 ~ sch.wide, d)))[, 1:2]": lambda d: d.glm("api00 ~ sch_wide"),
    "svychisq(~stype + awards, d)": lambda d: d.table("stype", "awards").test(),
    "svyranktest(api00 ~ stype, d)": lambda d: d.rank_test("api00", by="stype"),
}


@pytest.mark.r
def test_a_share_of_one_level_is_matched_to_that_level(r):
    theirs = r(f'svyciprop(~I(stype == "H"), {DESIGN})')
    check = rbridge.compare(clustered().proportion("stype", interval="logit"), theirs, partial=True)
    assert check.passed and check.unmatched == ("E", "M")


@pytest.mark.r
def test_a_failed_comparison_names_its_likely_cause(r):
    fit = clustered().glm("api00 ~ stype")
    assert "reference levels" in str(rbridge.compare(fit, r(f"svyglm(api00 ~ relevel(stype, 'M'), {DESIGN})")))
    assert "wider tolerance" in str(rbridge.compare(fit, r(f"svyglm(I(api00 + 1e-3) ~ stype, {DESIGN})")))
    assert "wider tolerance" not in str(rbridge.compare(fit, r(f"svyglm(api99 ~ stype, {DESIGN})")))


@pytest.mark.r
@pytest.mark.parametrize("code", RESULTS)
def test_survey_results(r, code):
    check = rbridge.compare(RESULTS[code](clustered()), r(f"local({{ d <- {DESIGN}; {code} }})"))
    assert check.passed and not check.deliberate and not check.unmatched, f"{check}"
    other = clustered().subset(pl.col("dnum") != 637)
    assert not rbridge.compare(RESULTS[code](other), r(f"local({{ d <- {DESIGN}; {code} }})"))


@pytest.mark.r
def test_survival_results_and_saved_ones(r, tmp_path):
    data = lifetimes()
    made = r("function(x, code) eval(str2lang(code), x, asNamespace('survival'))")
    curves = survival.kaplan_meier(data, time="t", event="d", groups="arm")
    pairs = {
        "coxph(Surv(t, d) ~ arm + x)": survival.cox(data, "~ x + arm", time="t", event="d"),
        "survfit(Surv(t, d) ~ arm, conf.type = 'log-log')": curves.at([9, 4]),
        "survfit(Surv(t, d) ~ arm)": curves.quantile([0.25, 0.5]),
        "survfit(Surv(t, d) ~ arm, se.fit = TRUE)": curves.restricted_mean(10),
        "survfit(Surv(t, factor(cause)) ~ site)": survival.incidence(data, time="t", event="cause", groups="site").at(
            9
        ),
        "survdiff(Surv(t, d) ~ arm)": curves.test(),
    }
    for code, ours in pairs.items():
        r["saveRDS"](made(rbridge.to_r(data), code), str(tmp_path / "fit.rds"))
        assert (check := rbridge.compare(ours, tmp_path / "fit.rds")), f"{code}: {check}"


@pytest.mark.r
def test_svyttest_has_one_degree_of_freedom_fewer(r):
    ours = clustered().mean("api00", by="awards").contrast(reference="No")
    theirs = r(f"svyttest(api00 ~ awards, {DESIGN})")
    assert not rbridge.compare(ours, theirs).deliberate
    check = rbridge.compare(ours.test(), theirs)
    assert check.passed and "spends one" in check.deliberate[0]
    assert not rbridge.compare(ours.test(df=20), theirs)


@pytest.mark.r
@pytest.mark.parametrize(("code", "message"), [("list(1)", "class is list"), (f"svymean(~api00, {DESIGN})", "no test")])
def test_what_cannot_be_compared_is_refused(r, code, message):
    with pytest.raises(DataError, match=message):
        rbridge.compare(clustered().mean("api00").test(), r(code))


@pytest.mark.r
def test_a_pickled_twin_keeps_its_numbers():
    twin = pickle.loads(pickle.dumps(rbridge.mirror(clustered()))).mean("api00", by="stype")
    assert rbridge.compare(clustered().mean("api00", by="stype"), pickle.loads(pickle.dumps(twin)))
    assert pickle.loads(pickle.dumps(twin.test())).p_value.tolist() == twin.test().p_value.tolist()


PRINTED = {"stype": ["M", "E", "H"], "api00": [631.44, 648.87, 618.57], "se": [31.609, 22.362, 38.020]}


def test_a_table_is_compared_to_the_digits_that_it_has():
    ours = clustered().mean("api00", by="stype")
    assert str(rbridge.compare(ours, pl.DataFrame(PRINTED))).startswith("Agrees with the table")
    assert not rbridge.compare(ours, PRINTED | {"se": [31.609, 22.363, 38.020]})
    assert rbridge.compare(ours, PRINTED | {"se": [32, 22, 38]})
    assert not rbridge.compare(ours, PRINTED | {"se": ["(31.609)", "(22.362)", "(38.000)"]})
    exact = ours.to_pandas()[["stype", "estimate"]]
    assert not rbridge.compare(ours, exact.assign(estimate=[649.0, *exact["estimate"][1:]]))


def test_a_saved_summary_needs_no_r(tmp_path):
    fit = clustered().glm("api00 ~ meals")
    table = fit.to_pandas().round(3).assign(term=["(Intercept)", "meals"])[["term", "estimate", "se"]]
    table.set_axis(["", "Estimate", "Std. Error"], axis=1).to_csv(tmp_path / "fit.csv", index=False)
    assert rbridge.compare(fit, tmp_path / "fit.csv")
    tests = pd.DataFrame({"t value": fit.test().statistic.round(1), "Pr(>|t|)": "<0.001"}, index=["Intercept", "Meals"])
    assert rbridge.compare(fit.test(), tests)
    assert not rbridge.compare(fit.test(), tests.assign(**{"Pr(>|t|)": "<1e-30"}))


def test_rows_that_cannot_be_matched_are_named_and_never_agree():
    ours = clustered().mean("api00", by="stype")
    check = rbridge.compare(ours, PRINTED | {"stype": ["M", "E", "High"]})
    assert not check and check.unmatched == ("H", "High") and check.max_difference == np.inf
    assert "Only in ours: 'H'" in str(check) and "Only in the table: 'High'" in str(check)
    two = {name: column[:2] for name, column in PRINTED.items()}
    assert not rbridge.compare(ours, two)
    assert (check := rbridge.compare(ours, two, partial=True)) and check.unmatched == ("H",)
    assert not rbridge.compare(ours, {name: [*column, column[0]] for name, column in PRINTED.items()})
    # The numbers are right, but only their order says which is which.
    assert not rbridge.compare(ours, ours.to_pandas()[["estimate", "se"]])


@pytest.mark.parametrize(
    "table",
    [
        {"stype": [], "estimate": []},
        {"stype": ["E", "H", "M"], "estimate": [np.nan] * 3},
        {"stype": ["E", "H", "M"], "p": [0.1] * 3},
        {"stype": ["x"], "estimate": [1.0]},
    ],
)
def test_a_comparison_of_nothing_fails(table):
    check = rbridge.compare(clustered().mean("api00", by="stype"), table, partial=True)
    assert not check and str(check).startswith(("NOTHING", "DIFFERS"))


@pytest.mark.parametrize(
    ("theirs", "message"),
    [
        ({"a": [1], "b2": [2]}, "no column of estimates"),
        ({"mean": [1], "estimate": [1]}, "Keep one"),
        ({"estimate": ["about 3"]}, "not a number"),
        ("nowhere.rds", "no file"),
        ([1, 2], "give a pandas"),
    ],
)
def test_bad_tables_are_refused(theirs, message):
    with pytest.raises(DataError, match=message):
        rbridge.compare(clustered().mean("api00"), theirs)


def test_two_results_of_ours_are_no_proof():
    mean = clustered().mean("api00")
    assert (
        "Agrees with R" not in str(rbridge.compare(mean, mean))
        and "none from R" in rbridge.compare(mean, mean).evidence
    )


def test_a_small_se_is_judged_by_its_own_size():
    ours = clustered().mean("api00")
    table = {"estimate": ours.estimate, "se": ours.se * (1 + 1e-8)}
    assert rbridge.compare(ours, table).max_difference == pytest.approx(1e-8, rel=1e-3)


@pytest.mark.parametrize("note", ["", "This group lies in one PSU."])
def test_a_figure_that_we_lack_is_deliberate_only_with_a_note(note):
    ours = Estimate(method="Mean", keys={}, estimate=[2.5], note=[note])
    check = rbridge.compare(ours, {"estimate": 2.5, "se": 0.1})
    assert check.passed == bool(check.deliberate) == bool(note)
