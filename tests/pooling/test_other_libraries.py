"""Fits of statsmodels and lifelines are read as their own summaries show them."""

import lifelines
import numpy as np
import pytest
import statsmodels.formula.api as smf
from statsmodels.tsa.api import VAR

from surveymiss import DataError, missing
from tests.pooling.data import frames

FRAME = frames()[0].assign(code=lambda d: d["g"].map({"a": 1, "b": 2, "c": 5}), died=lambda d: d["died"] * 1)


def test_a_mixed_model():
    fit = smf.mixedlm("I(30 * y) ~ x", FRAME, groups="psu").fit()
    pooled, shown = missing.pool([fit, fit]), fit.summary().tables[1]
    np.testing.assert_allclose([pooled.estimate, pooled.se], shown[["Coef.", "Std.Err."]].T.astype(float), atol=1e-3)
    assert np.isnan(pooled.lower).tolist() == [False, False, True] and "variance component" in pooled.note[2]


def test_a_multinomial_model_names_its_outcomes():
    fit = smf.mnlogit("code ~ x", FRAME).fit(disp=0)
    pooled = missing.pool([fit, fit])
    assert pooled.keys["term"].tolist() == ["2: Intercept", "2: x", "5: Intercept", "5: x"]
    assert (pooled.estimate[1], pooled.se[2]) == pytest.approx((fit.params.loc["x", 0], fit.bse.loc["Intercept", 1]))


def test_proportional_hazards_are_matched_by_name():
    fits = [smf.phreg(formula, FRAME, status="died").fit() for formula in ("t ~ x + y", "t ~ y + x")]
    pooled = missing.pool(fits)
    assert pooled.keys["term"].tolist() == ["x", "y"] and pooled.se == pytest.approx(fits[0].bse)


def test_what_cannot_be_read_is_refused():
    fit = lifelines.CoxPHFitter().fit(FRAME[["t", "died", "x", "y", "psu"]], "t", "died", cluster_col="psu")
    pooled = missing.pool([fit, fit])
    assert pooled.se == pytest.approx(fit.summary["se(coef)"].to_numpy())
    with pytest.raises(DataError, match="No covariance"):
        pooled.test(joint=True)
    series = VAR(FRAME[["x", "y"]]).fit(1)
    with pytest.raises(DataError, match="cannot read"):
        missing.pool([series, series])
    with pytest.raises(DataError, match="differ"):
        missing.pool([smf.logit("died ~ x", FRAME).fit(disp=0), smf.probit("died ~ x", FRAME).fit(disp=0)])
