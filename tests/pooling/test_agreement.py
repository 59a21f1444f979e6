"""Pooled results against mitools, mice and mitml, on the same imputations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import rbridge
from rbridge._session import as_r, session
from surveymiss import Imputations, missing, survey
from tests.pooling.data import design, frames, imputed

pytestmark = pytest.mark.r


def in_r(body, copies):
    """`body` sees the list of frames `d`, and their design `s`."""
    stacked = pd.concat([frame.assign(copy=number) for number, frame in enumerate(copies)], ignore_index=True)
    start = """function(long) { d <- split(long, long$copy)
        s <- survey::svydesign(~psu, strata = ~stratum, weights = ~w, data = mitools::imputationList(d))"""
    with session("survey", "mitools", "mitml", "mice") as r:
        return np.array(list(r.r(f"{start}\n as.numeric({{ {body} }}) }}")(rbridge.to_r(stacked))))


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (lambda s: s.mean(["y", "x"]), "survey::svymean(~y + x)"),
        (lambda s: s.total("y"), "survey::svytotal(~y)"),
        (lambda s: s.proportion("yes"), "survey::svymean(~yes)"),
        (lambda s: s.ratio("y", "t"), "survey::svyratio(~y, ~t)"),
        (lambda s: s.glm("y ~ x + g"), "survey::svyglm(y ~ x + g)"),
        (
            lambda s: s.glm("yes ~ y", family="logistic"),
            "survey::svyglm(yes ~ y, family = quasibinomial, epsilon = 1e-14)",
        ),
    ],
)
def test_mitools(ours, theirs):
    found = ours(imputed())
    expected = in_r(f"m <- mitools::MIcombine(with(s, {theirs})); c(coef(m), vcov(m))", frames())
    np.testing.assert_allclose([*found.estimate, *found.covariance.ravel()], expected, rtol=1e-8, atol=1e-14)


@pytest.mark.parametrize(("count", "df"), [(5, 236), (5, 20), (20, 30), (5, None), (3, None)])
def test_d1_is_mitmls(count, df):
    copies = frames(count=count)
    fits = [smf.ols("y ~ g + x", frame).fit() for frame in copies]
    test = missing.pool(fits, df=df or np.inf).test("g")
    models = "lapply(d, function(f) lm(y ~ g + x, f)), lapply(d, function(f) lm(y ~ x, f))"
    expected = in_r(f"mitml::testModels({models}, method = 'D1', df.com = {df or 'NULL'})$test[1:4]", copies)
    assert [test.statistic, *test.df, test.p_value] == pytest.approx(expected, rel=1e-8)
    again = missing.pool([missing.pool([fit, fit], df=df or np.inf).test("g") for fit in fits])
    assert (again.statistic, again.p_value) == pytest.approx((test.statistic, test.p_value))


def test_d1_of_a_survey_regression():
    test = imputed().glm("y ~ g + x").test("g")
    body = """f <- with(s, survey::svyglm(y ~ g + x))
        unlist(mitml:::.D1(sapply(f, coef)[2:3, ], simplify2array(lapply(f, vcov))[2:3, 2:3, ], f[[1]]$df.residual))"""
    assert [test.statistic, *test.df] == pytest.approx(in_r(body, frames())[:3], rel=1e-8)


def test_d2_is_mitmls():
    tests = [design(frame).table("g", "yes").test("chi_square") for frame in frames()]
    with session("mitml") as r:
        expected = list(r.r("function(d) unlist(mitml:::.D2(d, 2))")(as_r(np.array([t.statistic for t in tests]))))
    for test in (missing.pool(tests), imputed().table("g", "yes").test("chi_square")):
        assert [test.statistic, *test.df] == pytest.approx([max(expected[0], 0), *expected[1:3]], rel=1e-8)


def test_a_contrast_has_its_own_degrees_of_freedom():
    contrasts = [design(frame).mean("y", by="g").contrast({"a": 1, "b": -1}) for frame in frames()]
    found = imputed().mean("y", by="g").contrast({"a": 1, "b": -1})
    with session("mice") as r:
        scalar = r.r("function(q, u) unlist(mice::pool.scalar(q, u, n = 21, k = 1)[c('qbar', 't', 'df')])")
        expected = scalar(
            *(as_r(np.ravel(each)) for each in zip(*((c.estimate, c.se**2) for c in contrasts), strict=True))
        )
    assert [*found.estimate, *found.se**2, *found.df] == pytest.approx(list(expected), rel=1e-8)


def test_mices_own_imputations_of_nhanes2():
    with session("mice") as r:
        r.r("nhanes2_imputed <- mice::mice(mice::nhanes2, m = 10, seed = 1, printFlag = FALSE)")
        long = rbridge.from_r(r.r("mice::complete(nhanes2_imputed, 'long', include = TRUE)"))
        d1 = r.r("mice::D1(with(nhanes2_imputed, lm(chl ~ age + bmi)), with(nhanes2_imputed, lm(chl ~ bmi)))$result")
        expected = list(d1)[:4]
    imputations = Imputations.from_long(long)
    assert len(imputations) == 10 and imputations.original["chl"].isna().sum() == 10
    test = missing.pool(imputations.apply(lambda frame: smf.ols("chl ~ age + bmi", frame).fit())).test("age")
    assert [test.statistic, *test.df, test.p_value] == pytest.approx(expected, rel=1e-8)
    assert not test.remarks


def test_plausible_values_of_pisa(reference_data):
    pisa = pd.read_csv(reference_data / "pisa2018_extract.csv").query("cnt == 'FRA'")
    scores = Imputations.from_columns(pisa, {"math": [f"pv{i}math" for i in range(1, 11)]})
    options = {"kind": "fay", "rho": 0.5, "center": "estimate", "degrees_of_freedom": 79}
    mean = survey.ReplicateDesign(scores, weights="w_fstuwt", replicates="w_fsturwt", **options).mean("math")
    assert (mean.estimate, mean.se) == (pytest.approx(485.578617), pytest.approx(5.690647))
    # mitools reports 64.06, since it leaves the factor 1 + 1/m out of Barnard and Rubin's observed-data df.
    each = [
        survey.ReplicateDesign(f, weights="w_fstuwt", replicates="w_fsturwt", **options).mean("math") for f in scores
    ]
    estimates, variances = np.ravel([e.estimate for e in each]), np.ravel([e.se**2 for e in each])
    both = """function(q, u) c(mitools::MIcombine(as.list(q), as.list(u), df.complete = 79)$df,
        mice::pool.scalar(q, u, n = 80, k = 1)$df)"""
    with session("mice", "mitools") as r:
        by_mitools, by_mice = r.r(both)(as_r(estimates), as_r(variances))
    assert by_mitools == pytest.approx(64.06, abs=0.005)
    assert mean.df == pytest.approx(by_mice, rel=1e-8)
