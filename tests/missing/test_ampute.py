import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from surveymiss import DataError, missing

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RNG.normal(50, 10, 20_000), "y": RNG.exponential(size=20_000), "z": RNG.normal(size=20_000)})
SMALL = DATA.head(200)


def standardized(values):
    return (values - values.mean()) / values.std()


def log_odds_ratios(gaps, *columns):
    return sm.Logit(gaps.to_numpy(), sm.add_constant(np.column_stack(columns))).fit(disp=0).params[1:]


@given(st.floats(0.01, 0.99), st.sampled_from(["high", "low", "tails", "middle"]), st.floats(0, 50))
def test_the_share_is_hit_to_the_nearest_row_and_nothing_else_changes(share, direction, strength):
    options = {"mechanism": "mar", "given": "y", "direction": direction, "strength": strength}
    gappy = missing.ampute(SMALL, ["x", "z"], share=share, rng=1, **options)
    assert gappy.isna().sum().tolist() == [round(200 * share), 0, round(200 * share)]
    assert gappy.fillna(SMALL).equals(SMALL)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [0, 0, 0]),
        ({"mechanism": "mar", "given": "y"}, [0, 1, 0]),
        ({"mechanism": "mar", "given": {"y": 3, "z": -4}, "strength": 2}, [0, 1.2, -1.6]),
        ({"mechanism": "mnar", "direction": "low", "strength": 0.5}, [-0.5, 0, 0]),
        ({"mechanism": "mnar", "given": "z"}, [0.707, 0, 0.707]),
    ],
)
def test_a_logistic_regression_recovers_the_mechanism(options, expected):
    gaps = missing.ampute(DATA, "x", share=0.3, rng=1, **options)["x"].isna()
    np.testing.assert_allclose(log_odds_ratios(gaps, *standardized(DATA).to_numpy().T), expected, atol=0.08)


@pytest.mark.parametrize(("direction", "expected"), [("tails", 1), ("middle", -1)])
def test_deletion_by_distance_from_the_mean(direction, expected):
    gaps = missing.ampute(DATA, "x", share=0.3, mechanism="mar", given="z", direction=direction, rng=1)["x"].isna()
    np.testing.assert_allclose(log_odds_ratios(gaps, DATA["z"].abs(), DATA["z"]), [expected, 0], atol=0.1)


def test_patterns_have_their_frequencies_and_depend_on_what_they_keep():
    gaps = missing.ampute(DATA, ["x", "z"], share=0.4, mechanism="mar", patterns={"10": 3, "01": 1}, rng=1).isna()
    assert gaps.value_counts(["x", "z"]).to_dict() == {(False, False): 12_000, (False, True): 6000, (True, False): 2000}
    # Under MAR, a pattern's chance does not depend on what it hides.
    on_x, on_z = log_odds_ratios(gaps["z"], standardized(DATA["x"]), DATA["z"])
    assert on_x > 0.7 and abs(on_z) < 0.06


def test_columns_lose_values_independently_and_old_gaps_count():
    once = missing.ampute(DATA, ["x", "z"], share={"x": 0.2, "z": 0.5}, rng=1)
    assert once[["x", "z"]].isna().all(axis=1).mean() == pytest.approx(0.1, abs=0.01)
    twice = missing.ampute(once, "x", share=0.3, mechanism="mnar", rng=2)
    assert twice["x"].isna().sum() == 6000 and twice["x"][once["x"].isna()].isna().all()


def test_types_survive_and_a_seed_means_the_same_in_any_order_or_library():
    frame = pd.DataFrame({"k": np.arange(50), "b": np.arange(50) % 2 == 0, "t": list("abcde") * 10})
    frame = frame.assign(big=2**60 + frame["k"], c=pd.Categorical(frame["t"], list("edcba"), ordered=True))
    options = {"columns": ["k", "b", "t", "big"], "share": 0.3, "mechanism": "mar", "given": "c", "rng": 1}
    gappy = missing.ampute(frame, **options)
    assert gappy["big"].dropna().nunique() == 35 and gappy["b"].dtype == "boolean"
    assert gappy["k"].isna()[frame["c"] == "a"].mean() > gappy["k"].isna()[frame["c"] == "e"].mean()
    pd.testing.assert_frame_equal(missing.ampute(frame[::-1], **options)[::-1], gappy)
    in_polars = pl.from_pandas(frame).with_columns(pl.col("c").cast(pl.String).cast(pl.Enum(list("edcba"))))
    for data in (in_polars, pa.Table.from_pandas(frame)):
        found = missing.ampute(data, **options)
        assert found.schema == data.schema and found.to_pandas().isna().equals(gappy.isna())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 30}, "0.3 for 30%"),
        ({"share": 0.001}, "rounds to none"),
        ({"share": 0.999}, "rounds to all"),
        ({"share": {"z": 0.2}}, "one number for each"),
        ({"columns": "gappy", "share": 0.1}, "50.0% of the rows have a gap already"),
        ({"given": "y"}, "no effect with mechanism='mcar'"),
        ({"mechanism": "mar"}, "needs given="),
        ({"mechanism": "mar", "given": "x"}, "not MAR"),
        ({"mechanism": "mar", "given": "gappy"}, "must be complete"),
        ({"mechanism": "mar", "given": "one"}, "constant"),
        ({"mechanism": "mar", "given": "text"}, "no order"),
        ({"mechanism": "mar", "patterns": ["0"]}, "needs given="),
        ({"mechanism": "mnar", "strength": -1}, "direction='low'"),
        ({"patterns": ["1"]}, "deletes nothing"),
        ({"patterns": ["10"]}, "1 digits"),
    ],
)
def test_bad_input(options, message):
    data = SMALL.assign(gappy=[1, 2, None, None] * 50, one=1, text=list("abcd") * 50)
    with pytest.raises(DataError, match=message):
        missing.ampute(data, **{"columns": "x", "share": 0.3} | options)
