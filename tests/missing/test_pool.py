import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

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
