"""mice and smcfcs as functions of a frame."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

import rbridge
from surveymiss import DataError

pytestmark = pytest.mark.r


def cohort(size=120):
    rng = np.random.default_rng(1)
    x = rng.normal(size=size)
    data = pd.DataFrame({"x": x, "hours worked": x + rng.normal(size=size), "t": rng.exponential(np.exp(-x))})
    data = data.assign(died=rng.random(size) < 0.8, g=rng.choice(["b", "a", '"); stop()'], size))
    return data.assign(x=data["x"].mask(rng.random(size) < 0.3), g=data["g"].mask(rng.random(size) < 0.1))


def test_mice_gives_what_it_gives_in_r_with_the_same_seed(r):
    data = cohort()[["x", "t", "died"]]
    ours = rbridge.imputer("mice", imputations=2, time="t", event="died", donors=3)(data, rng=7)
    typed = r("""function(d, seed) {
      d$died <- as.double(d$died); d$t <- mice::nelsonaalen(d, t, died)
      mice::complete(mice::mice(d, m = 2, donors = 3, seed = seed, printFlag = FALSE), 2)$x }""")
    seed = int(np.random.default_rng(7).integers(2**31 - 1))
    np.testing.assert_array_equal(ours[1]["x"], typed(rbridge.to_r(data), seed))
    np.testing.assert_array_equal(ours[1]["t"], data["t"])


def test_types_and_observed_values_survive_and_rs_own_stream_is_left_alone(r):
    data = pl.from_pandas(cohort()).with_columns(pl.col("g").cast(pl.Enum(["b", "a", '"); stop()'])))
    method = pickle.loads(pickle.dumps(rbridge.imputer(method={"x": "norm.predict"}, imputations=2, cycles=1)))
    before = list(r("set.seed(1); .Random.seed"))
    completed = method(data, np.random.default_rng(1))
    assert list(r(".Random.seed")) == before and not completed.proper
    assert completed[0].schema == data.schema and not sum(completed[0].null_count().row(0))
    assert completed[0].filter(data["g"].is_not_null())["g"].equals(data["g"].drop_nulls())
    assert completed[1].equals(method(data, 1)[1])


@pytest.mark.parametrize(
    "model", [{"analysis": "~ x + g", "time": "t", "event": "died"}, {"analysis": "`hours worked` ~ x + I(x**2)"}]
)
def test_smcfcs_draws_what_the_outcome_implies(smcfcs, model):
    data = cohort().dropna(subset="g")
    method = rbridge.imputer("smcfcs", imputations=3, cycles=2, columns="x", rjlimit=20000, **model)
    drawn = np.mean([copy["x"][data["x"].isna()] for copy in method(data, 1)], axis=0)
    outcome = -np.log(data["t"]) if "time" in model else data["hours worked"]
    assert np.corrcoef(drawn, outcome[data["x"].isna()])[0, 1] > 0.4


@pytest.mark.filterwarnings("ignore:R warned")
def test_gaps_that_mice_leaves_are_refused():
    with pytest.raises(DataError, match="left gaps in 'y'"):
        rbridge.imputer()({"x": [1.0, 2, 4, 3], "z": [5.0, 1, 2, 2], "y": [1, 1, 1, None]}, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "~ I(stop())"}, "name of one"),
        ({"m": 5}, "imputations="),
        ({"analysis": "y ~ x"}, "no effect"),
        ({"package": "smcfcs"}, "needs the model"),
        ({"time": "t"}, "both"),
    ],
)
def test_bad_options_are_refused_at_once(options, message):
    with pytest.raises(DataError, match=message):
        rbridge.imputer(**options)
