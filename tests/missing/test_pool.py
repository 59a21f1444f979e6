from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import rbridge
from rbridge._session import as_r, session
from surveymiss import DataError, DataWarning, missing, survey


def test_rubins_rules_by_hand():
    pooled = missing.pool([1, 2, 3], [2, 2, 2])
    assert (pooled.se**2, pooled.df) == (pytest.approx(10 / 3), pytest.approx(12.5))
    same = missing.pool([0.1] * 3, [4] * 3)
    assert (same.se, same.df, same.upper) == (2, np.inf, pytest.approx(0.1 + 2 * 1.959964))
    assert missing.pool([5, 5], [0, 0]).upper == 5


@pytest.mark.parametrize(
    ("estimates", "variances", "message"),
    [
        ([1], [2], "at least two"),
        ([1, 2], [2], "shape"),
        ([1, 2], [2, -1], "not negative"),
        ([1, 2], None, "needs each"),
    ],
)
def test_bad_input(estimates, variances, message):
    with pytest.raises(DataError, match=message):
        missing.pool(estimates, variances)


def completed(proper=True):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=60), "g": pd.Categorical(["u", "v"] * 30), "w": 2})
    frame["y"] = frame["x"] + rng.normal(size=60)
    frame.loc[:14, "y"], frame.loc[10:19, "g"] = np.nan, np.nan
    return missing.PatternMixture(frame, ["y", "g"], given="x").impute(5, proper=proper, rng=1)


def test_estimates_bring_their_own_variances_and_rows():
    results = [survey.Design(frame, weights="w").mean("y", by="g", df="design") for frame in completed()]
    pooled, plain = missing.pool(results), missing.pool([r.estimate for r in results], [r.se**2 for r in results])
    assert pooled.keys["g"].tolist() == ["u", "v"] and (pooled.se == plain.se).all() and (pooled.df < 59).all()


@pytest.mark.r
@pytest.mark.parametrize("df", [np.inf, 7.0, 300.0])
def test_pool_agrees_with_mice(df):
    estimates, variances = np.random.default_rng(0).uniform(1, 2, (2, 6))
    with session("mice") as r:
        theirs = r.r(
            "function(q, u, df) unlist(mice::pool.scalar(q, u, n = df + 1, k = 1)[c('qbar', 't', 'df', 'fmi')])"
        )
        expected = list(theirs(as_r(estimates), as_r(variances), df))
    found = missing.pool(estimates, variances, df=df).to_pandas()
    assert found[["estimate", "variance", "df", "fmi"]].iloc[0].tolist() == pytest.approx(expected, rel=1e-10)


@pytest.mark.r
def test_mice_analyses_our_imputations_as_we_do():
    fits = [smf.ols("y ~ g + x", frame).fit() for frame in completed()]
    ours = missing.pool([fit.params for fit in fits], [fit.bse**2 for fit in fits], df=57)
    with session("mice") as r:
        theirs = rbridge.from_r(
            r.r("function(m) mice::pool(with(m, lm(y ~ g + x)))$pooled")(rbridge.to_mids(completed()))
        )
    assert ours.keys["term"].tolist() == ["Intercept", "g[T.v]", "x"]
    for mine, name in ((ours.estimate, "estimate"), (ours.se**2, "t"), (ours.df, "df")):
        assert mine == pytest.approx(theirs[name].to_numpy(), rel=1e-10)
    with pytest.warns(DataWarning, match="not proper"):
        rbridge.to_mids(completed(proper=False))


@pytest.mark.r
@pytest.mark.filterwarnings("ignore:.*only 2 donors:surveymiss.DataWarning")
def test_awkward_names_and_text_reach_mice():
    frame = pd.DataFrame({"hours worked": [2.5, 3, None, 5], "pay-2020": ["a", None, "a", "b"], "Größe": [7, 8, 9, 7]})
    imputations = missing.PatternMixture(frame, ["hours worked", "pay-2020"], given="Größe").impute(
        2, proper=True, rng=1
    )
    with session("mice") as r:
        second = rbridge.from_r(r.r("function(m) mice::complete(m, 2)")(rbridge.to_mids(imputations)))
    assert second.to_dict("list") == imputations[1].to_dict("list")


def test_labelled_rows_are_matched_by_name():
    estimates = [pd.Series({"a": 1.0, "b": 5.0}), pd.Series({"b": 6.0, "a": 1.2})]
    named = [pd.Series({"a": 0.01, "b": 4.0}), pd.Series({"b": 4.0, "a": 0.01})]
    for variances in (named, named[::-1], [[0.01, 4], [4, 0.01]]):
        assert missing.pool(estimates, variances).se == pytest.approx([0.200, 2.179], abs=5e-4)
    with pytest.raises(DataError, match="only some have 'b', 'c'"):
        missing.pool([estimates[0], pd.Series({"a": 1, "c": 2})], named)


def test_plausible_values_agree_with_mitools(reference_data):
    pisa = pd.read_csv(reference_data / "pisa2018_extract.csv").query("cnt == 'FRA'")
    replicates = [name for name in pisa if name.startswith("w_fsturwt")]
    design = survey.ReplicateDesign(
        pisa, weights="w_fstuwt", replicates=replicates, kind="fay", rho=0.5, center="estimate"
    )
    pooled = missing.pool([design.mean(f"pv{i}math") for i in range(1, 11)])
    assert (pooled.estimate, pooled.se) == (pytest.approx(485.578617), pytest.approx(5.690647))


def test_fits_of_statsmodels_bring_their_names_and_degrees_of_freedom():
    fits = completed().apply(lambda frame: smf.ols("y ~ g + x", frame).fit())
    by_hand = missing.pool([fit.params for fit in fits], [fit.bse**2 for fit in fits], df=57)
    fits[1] = smf.ols("y ~ x + g", completed()[1]).fit()
    pooled = missing.pool(fits)
    pd.testing.assert_frame_equal(pooled.to_pandas().drop(columns="p_value"), by_hand.to_pandas())
    assert pooled.to_pandas()["p_value"].tolist() == pytest.approx(
        2 * stats.t.sf(abs(pooled.estimate / pooled.se), pooled.df)
    )
    assert pooled.covariance.diagonal() == pytest.approx(pooled.se**2)
    with pytest.warns(DataWarning, match="not proper"):
        completed(proper=False).apply(len)


@pytest.mark.filterwarnings("ignore:.*no model of the hazard:surveymiss.DataWarning")
@pytest.mark.parametrize(("fitter", "options"), [("CoxPH", {}), ("CoxPH", {"robust": True}), ("WeibullAFT", {})])
def test_fits_of_lifelines(fitter, options):
    import lifelines

    def fit(frame):
        frame = frame[["x", "y"]].assign(days=np.arange(1, 61), died=np.arange(60) % 3 > 0)
        return getattr(lifelines, f"{fitter}Fitter")().fit(frame, "days", "died", **options)

    fits = completed()[:3].apply(fit)
    summaries = [each.summary for each in fits]
    by_hand = missing.pool(
        [each["coef"] for each in summaries], [each["se(coef)"] ** 2 for each in summaries], df=40 - len(summaries[0])
    )
    pooled = missing.pool(fits)
    assert (pooled.se, pooled.df) == (pytest.approx(by_hand.se), pytest.approx(by_hand.df))


def test_long_keeps_an_enums_order_and_takes_decimals():
    order = pl.Enum(["low", "mid", "high"])
    prices = [Decimal("1.10"), None, Decimal("2.75"), Decimal("3.30"), Decimal("0.45")]
    frame = pl.DataFrame({"e": pl.Series(["mid", "mid", None, "high", "low"], dtype=order), "d": prices})
    for data in (frame, frame.to_arrow()):
        model = missing.PatternMixture(data, "d", conditional="gaussian")
        long = pl.DataFrame(model.impute(2, rng=1).long(include_original=True))
        assert long["d"].null_count() == 1 and float(long["d"][0]) == 1.1
    assert missing.PatternMixture(frame, "e").impute(2, rng=1).long(include_original=True)["e"].dtype == order
