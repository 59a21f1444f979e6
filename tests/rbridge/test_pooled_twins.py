"""Imputed designs and pooled results, against mitools, mitml and mice."""

import numpy as np
import polars as pl
import pytest

import rbridge
from surveymiss import DataError, Imputations, missing, survey
from tests.rbridge.common import ITERATIVE, Both, imputed_schools

pytestmark = pytest.mark.r


@pytest.fixture(scope="module")
def imputed():
    return Both(imputed_schools())


def test_mitools_own_figures_are_shown_and_only_its_degrees_of_freedom_differ(r, imputed):
    check = imputed.passes(lambda d: d.mean("enroll"))
    typed = r(
        "function(d) { p <- mitools::MIcombine(with(d, svymean(~enroll)), df.complete = 197); c(coef(p), SE(p), p$df) }"
    )
    estimate, se, df = typed(rbridge.to_svydesign(imputed.ours))
    table = check.to_pandas().set_index("quantity")
    assert table["r"][["estimate", "se"]].tolist() == pytest.approx([estimate, se], rel=1e-12)
    assert imputed.theirs.mean("enroll").df == pytest.approx(df)
    assert (table["note"] != "").tolist() == [False, False, True, True]
    assert "MIcombine" in check.evidence and len(check.deliberate) == 1 and "1 + 1/m" in check.deliberate[0]


@pytest.mark.parametrize(
    "call",
    [
        lambda d: d.mean("api00"),
        lambda d: d.subset(lambda x: x["enroll"] > 400).total("api00", by="awards"),
        lambda d: d.mean("enroll", by="awards").contrast(reference="No").test(),
        lambda d: d.mean("enroll", by="awards").transform(lambda e: e["Yes"] / e["No"]),
        lambda d: d.proportion("awards", interval="logit"),
        lambda d: d.proportion("awards", interval="korn_graubard"),
        lambda d: d.quantile("enroll", 0.5),
        lambda d: d.variance("enroll"),
        lambda d: d.correlation(["enroll", "api00"]),
        lambda d: d.table("stype", "awards").test(),
        lambda d: d.rank_test("enroll", by="awards"),
    ],
)
def test_estimators_of_an_imputed_design(imputed, call):
    imputed.passes(call)


def test_a_pooled_regression(imputed):
    fits = imputed.then(lambda d: d.glm("I(awards == 'Yes') ~ stype + enroll", family="logistic"))
    fits.passes(lambda fit: fit.transform(np.exp), ITERATIVE)
    assert "D1" in fits.agree(lambda fit: fit.test("stype"), ITERATIVE).evidence
    fits.passes(lambda fit: fit.test("enroll", adjusted=True), ITERATIVE)
    fits.passes(lambda fit: fit.margins("stype"), ITERATIVE)


def test_results_that_were_pooled_here():
    check = Both(missing.pool([1, 2, 3], [2, 2, 2])).agree()
    assert "handed to R: each imputation's own result" in check.evidence
    designs = [survey.Design(copy, weights="pw", strata="stype") for copy in imputed_schools().data]
    fits = [each.glm("api00 ~ enroll + awards") for each in designs]
    Both(missing.pool(fits)).passes(lambda pooled: pooled.test(["enroll", "awards"]))
    Both(missing.pool([fit.transform(lambda b: np.exp(b / 100)) for fit in fits])).passes()
    Both(missing.pool([each.table("stype", "awards").test() for each in designs])).passes()
    with pytest.raises(DataError, match="mirror its source"):
        rbridge.mirror(fits[0])


def test_imputed_designs_come_from_r(r):
    theirs = r("""svydesign(~dnum, weights = ~pw, data = mitools::imputationList(
        lapply(1:3, function(k) transform(apiclus1[c("dnum", "pw", "api00")], api00 = api00 + k * dnum %% 3))))""")
    pooled = r("function(d) mitools::MIcombine(with(d, svymean(~api00)))")(theirs)
    assert rbridge.compare(rbridge.from_svydesign(theirs).mean("api00"), pooled)


def test_mices_imputations_come_from_r_and_pool_as_there(r):
    import statsmodels.formula.api as smf

    mids = r("mice::mice(mice::nhanes2, m = 3, maxit = 1, seed = 1, printFlag = FALSE)")
    completed = rbridge.from_mids(mids)
    assert completed.proper and completed.original.isna().sum().sum() == 27
    ours = missing.pool(completed.apply(lambda frame: smf.ols("chl ~ age + bmi", frame).fit()))
    theirs = r("function(m) mice::pool(with(m, lm(chl ~ age + bmi)))")(mids)
    for result in (ours, ours.test()):
        assert (check := rbridge.compare(result, theirs)), f"{check}"
    assert not rbridge.from_mids(r("mice::mice(mice::nhanes, m = 2, method = 'mean', printFlag = FALSE)")).proper
    with pytest.raises(DataError, match="mids object"):
        rbridge.from_mids(r("mice::nhanes"))


def test_imputations_go_to_mice_and_come_back():
    frames = [pl.DataFrame({"hours worked": [1.5, 2, k, 4], "g": ["a", "b", "a", g]}) for k, g in [(3, "a"), (5, "b")]]
    back = rbridge.from_mids(rbridge.to_mids(Imputations.from_frames(frames)))
    assert all(ours.equals(theirs) for ours, theirs in zip(frames, back, strict=True))
