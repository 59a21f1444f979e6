"""Where we differ on purpose, a comparison shows the figure that an R user gets, and says why ours is another."""

import numpy as np
import pandas as pd
import pytest

import rbridge
from surveymiss import datasets, survey, survival
from tests.rbridge.common import ITERATIVE, Both, imputed_schools
from tests.survey.designs import MARGINS, TYPES, clustered, stratified

pytestmark = pytest.mark.r


def schools():
    data = datasets.api("cluster")[["dnum", "pw", "stype", "awards", "api00", "meals"]]
    level = pd.Categorical(data["stype"], ["E", "M", "H"], ordered=True)
    gappy = data["awards"].mask(data["dnum"] % 3 == 0)
    return data.assign(level=level, gappy=gappy, poor=data["meals"] > 40, some=data["pw"] * (data.index % 7 > 0))


def plain():
    return survey.Design(schools(), weights="pw", clusters="dnum")


# Our design and call; the R user's call and the quantity that it gives; and some words of the reason.
CASES = {
    "gaps empty PSUs": (
        plain,
        lambda d: d.table("stype", "gappy", missing="omit").test(),
        ("svychisq(~stype + gappy, d)$p.value", "p_value"),
        "omitted",
    ),
    "gaps empty replicates' PSUs": (
        lambda: plain().to_replicates("jackknife"),
        lambda d: d.glm("api00 ~ gappy", missing="omit").test(),
        ("coef(summary(svyglm(api00 ~ gappy, as.svrepdesign(d))))[, 4]", "p_value"),
        "omitted",
    ),
    "booleans": (
        plain,
        lambda d: d.glm("api00 ~ meals:poor"),
        ("coef(svyglm(api00 ~ meals:poor, d))", "estimate"),
        "boolean",
    ),
    "ordered": (plain, lambda d: d.glm("api00 ~ level"), ("coef(svyglm(api00 ~ level, d))", "estimate"), "ordered"),
    "zero weights": (
        lambda: survey.Design(schools(), weights="some", clusters="dnum").poststratify("stype", TYPES),
        lambda d: d.mean("api00"),
        (
            """SE(svymean(~api00, postStratify(
            svydesign(~dnum, weights = ~some, data = x), ~stype, xtabs(~stype, apipop))))""",
            "se",
        ),
        "zero weight",
    ),
    "margins": (
        plain,
        lambda d: d.glm("api00 ~ meals + awards").margins("awards"),
        ("SE(svypredmeans(svyglm(api00 ~ meals, design = d), ~factor(awards)))", "se"),
        "svypredmeans",
    ),
    "chi-square": (
        plain,
        lambda d: d.table("stype", "awards").test("chi_square"),
        ("svychisq(~stype + awards, d, statistic = 'Chisq')$statistic", "statistic"),
        "Pearson",
    ),
    "calibrated replicates": (
        lambda: plain().to_replicates("jackknife").poststratify("stype", TYPES),
        lambda d: d.subset(lambda x: x["dnum"] > 300).mean("api00", df="design"),
        (
            """{ s <- subset(postStratify(as.svrepdesign(d), ~stype, xtabs(~stype, apipop)), dnum > 300)
            confint(svymean(~api00, s), df = degf(s))[1] }""",
            "lower",
        ),
        "rank",
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_rs_own_figure_stands_beside_ours(r, name):
    make, call, (code, quantity), reason = CASES[name]
    typed = r(f"function(x) suppressWarnings({{ d <- svydesign(~dnum, weights = ~pw, data = x); c({code}) }})")
    check = Both(make()).passes(call)
    table = check.to_pandas()
    shown = table["r"][table["quantity"] == quantity].dropna()
    np.testing.assert_allclose(np.sort(shown), np.sort(typed(rbridge.to_r(schools()))), rtol=1e-9)
    assert str(check).startswith("Differs from R by design")
    assert len(check.deliberate) == 1 and reason in check.deliberate[0]


def test_svyttest_is_quoted_beside_a_difference_of_two_means(r):
    check = Both(plain()).agree(lambda d: d.mean("api00", by="awards").contrast(reference="No").test())
    typed = r("svyttest(api00 ~ awards, svydesign(~dnum, weights = ~pw, data = apiclus1))$p.value")[0]
    assert f"svyttest gives p = {typed:.6g} on 13" in str(check)


def test_a_term_of_an_ordered_factor_is_tested_alike_and_its_levels_can_be_contrasted():
    fits = Both(plain()).then(lambda d: d.glm("api00 ~ level + meals"))
    fits.agree(lambda fit: fit.test("level"))
    check = fits.passes(lambda fit: fit.contrast({"level[T.H]": 1, "level[T.M]": -1}))
    assert "R's own call has no figure" in str(check)


@pytest.mark.parametrize(
    "formula",
    [
        "api00 ~ C(k) + k:meals",
        "api00 ~ 0 + stype + stype:meals",
        "api00 ~ (meals + awards + k)**2 - k:awards",
        "api00 ~ C(stype, Treatment('M')) * I(meals > 40)",
        "np.log(api00) ~ bs(meals, df=4) + poly(k, 2) + center(api99)",
        "api00 ~ I(meals**2 / 10) + I((k == 1) & (awards == 'Yes')) + sqrt(api99)",
    ],
)
def test_r_makes_its_own_model_matrix(formula):
    check = Both(stratified().assign(k=lambda d: d["dnum"] % 4)).agree(lambda d: d.glm(formula))
    assert "Python" not in check.evidence


def test_what_r_has_no_function_for_is_handed_over_and_said():
    fits = Both(stratified()).then(lambda d: d.glm("api00 ~ C(stype, contr.sum) + np.tanh(meals / 50)"))
    assert "handed to R: the columns of the term C(stype, contr.sum)" in fits.agree().evidence
    fits.agree(lambda fit: fit.predict({"stype": ["H", "E"], "meals": [10, 80]}))
    fits.agree(lambda fit: fit.margins(["stype", "meals"], at={"meals": [10, 80]}))
    assert "the delta method" in fits.agree(lambda fit: fit.transform(np.abs)).evidence


@pytest.mark.parametrize("scores", ["wilcoxon", "van_der_waerden", "median"])
def test_rank_tests(scores):
    Both(clustered()).passes(lambda d: d.rank_test("api00", by="awards", scores=scores))
    check = Both(stratified()).passes(lambda d: d.rank_test("meals", by="stype", scores=scores, adjusted=True))
    assert "svyranktest" in check.evidence and all("midranks" in reason for reason in check.deliberate)


def test_ordinal_regression():
    fits = Both(plain()).then(lambda d: d.glm("level ~ meals + awards", family="ordinal"))
    assert fits.passes(tolerance=ITERATIVE).to_pandas()["difference"].max() < 1e-2
    fits.passes(lambda fit: fit.test("awards"), ITERATIVE)


def respondents(design, model):
    return design.adjust_nonresponse(lambda d: d["snum"] % 4 > 0, model)


@pytest.mark.parametrize("replicates", [False, True])
@pytest.mark.parametrize(
    "adjust",
    [
        lambda d: d.rake(MARGINS, bounds=(0.75, 1.6)),
        lambda d: respondents(d, "stype").rake(MARGINS),
        lambda d: respondents(d, "~ meals + stype"),
        lambda d: d.balance("~ stype + meals", stratified()),
    ],
    ids=["bounded raking", "classes", "propensity", "balance"],
)
@pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")
def test_adjustments(adjust, replicates, request):
    design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype")
    design = design.to_replicates("bootstrap", replicates=12, rng=1) if replicates else design
    if "raking" in request.node.name and replicates:
        adjust = lambda d: d.rake(MARGINS, bounds=(0.4, 1.9))  # noqa: E731
    check = Both(design).then(adjust).agree(lambda d: d.mean("api00", by="awards"), ITERATIVE)
    has_variance = replicates or "raking" in request.node.name
    assert ("se" in check.to_pandas()["quantity"].tolist()) == has_variance
    assert ("only the estimates" in " ".join(str(check).split())) != has_variance


def test_brewers_approximation_of_clusters_that_are_out_of_order():
    data = schools().sample(frac=1, random_state=1).assign(p=lambda d: 0.05 + d["dnum"] % 7 / 20)
    check = Both(survey.Design(data, clusters="dnum", probabilities="p", pps="brewer")).passes(
        lambda d: d.total("api00")
    )
    assert all("Brewer" in reason for reason in check.deliberate)


def test_d1_of_two_imputations():
    fits = Both(imputed_schools(2)).then(lambda d: d.glm("api00 ~ enroll + awards"))
    assert "Reiter" in fits.passes(lambda fit: fit.test(["enroll", "awards"])).deliberate[0]


@pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")
def test_a_band_that_rises_again_after_early_entries():
    data = {"e": [0] * 4 + [2] * 30, "t": [1, *np.arange(33.0) + 3], "d": [1] * 34}
    curves = Both(survival.kaplan_meier(data, time="t", event="d", entry="e"))
    check = curves.passes(lambda fit: fit.quantile([0.3, 0.6, 0.87]))
    assert all("first crossing" in reason or "withhold" in reason for reason in check.deliberate)
