"""Which columns are imputed and how, whatever the data are like."""

import datetime
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from surveymiss import DataError, DataWarning, missing
from surveymiss.missing import ChainedEquations

lenient = pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")


def mixed(size=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)

    def cut(labels):
        return pd.qcut(x + rng.normal(size=size), len(labels), labels=labels)

    full = pd.DataFrame(
        {
            "x": x,
            "count": pd.array(rng.poisson(np.exp(x)), dtype="Int64"),
            "flag": pd.array(x + rng.normal(size=size) > 0, dtype="boolean"),
            "stage": cut(["low", "mid", "high"]),
            "colour": cut(["red", "green", "blue"]).astype(str),
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta((30 * x).round(), unit="D"),
        }
    )
    return full.mask(rng.random(full.shape) < 0.15)


def assert_legal(completed, original):
    for name in original:
        seen = original[name].notna()
        assert completed[name].dtype == original[name].dtype
        assert completed[name][seen].equals(original[name][seen])
        assert completed[name].isin(original[name][seen]).all()


def test_each_kind_of_column_gets_its_method_and_keeps_its_type():
    data = mixed()
    model = ChainedEquations(data, cycles=3)
    for line in ("logistic: 'flag'", "ordinal: 'stage'", "multinomial: 'colour'"):
        assert line in repr(model)
    imputations = model.impute(2, rng=1)
    assert imputations.proper
    assert_legal(imputations[0], data)
    assert not imputations[0].equals(imputations[1])


def test_polars_keeps_its_types():
    data = pl.from_pandas(mixed()).with_columns(
        pl.col("stage").cast(pl.String).cast(pl.Enum(["low", "mid", "high"])), pl.col("day").dt.date()
    )
    completed = ChainedEquations(data, cycles=1).impute(1, rng=1)[0]
    assert completed.schema == data.schema
    assert not completed.null_count().sum_horizontal().item()


def test_one_seed_gives_one_result_whatever_the_order_of_rows_or_the_workers():
    data = mixed().assign(key=np.random.default_rng(1).normal(size=200))
    model = ChainedEquations(data, cycles=2)
    first = model.impute(2, rng=1)
    shuffled = ChainedEquations(data.sample(frac=1, random_state=0), cycles=2).impute(2, rng=1)
    pd.testing.assert_frame_equal(shuffled[1].sort_index(), first[1])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(model.impute(2, rng=1, n_jobs=2)))[1], first[1])


def test_complete_data_come_back():
    data = mixed().dropna()
    pd.testing.assert_frame_equal(ChainedEquations(data).impute(2, rng=1)[1], data)


def test_it_says_what_it_left_out_and_why():
    size, rng = 400, np.random.default_rng(1)
    data = mixed(size).assign(
        id=np.arange(size),
        serial=rng.permutation(size),
        comment=[f"text {row}" if row % 3 else None for row in range(size)],
        village=[f"v{row % 150}" for row in range(size)],
        weight=[f"{value:.1f}" for value in rng.normal(70, 9, size)],
        empty=np.nan,
        tags=[[row] for row in range(size)],
        clock=datetime.time(9),
    )
    data["dose"] = data["x"].fillna(0).rank(method="first")
    with pytest.warns(DataWarning, match="gaps stay: 'comment' .*free text.*'empty' .nothing observed"):
        model = ChainedEquations(data, cycles=1)
    assert set(model.left_out) == {"id", "serial", "comment", "village", "weight", "empty", "tags", "clock"}
    assert "Left out (150 levels" in repr(model)
    assert model.impute(1, rng=1)[0]["comment"].equals(data["comment"])
    assert ChainedEquations(data, "x", given="serial").left_out == {}


@lenient
@settings(max_examples=25)
@given(st.integers(2, 25), st.integers(0, 10**6), st.floats(0.05, 0.7), st.booleans())
def test_any_small_table_is_completed_with_legal_values(size, seed, share, is_clustered):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    columns = {"x": x, "twin": x, "huge": 1e9 + x, "constant": 3.0, "sign": np.where(x > 0, "up", "down")}
    columns |= {"rare": rng.choice(list("aaaaaaabc"), size), "grade": pd.Categorical(x.round(), ordered=True)}
    gaps = rng.random((size, len(columns))) < share
    gaps[0] = False
    data = pd.DataFrame(columns).mask(gaps).assign(site=np.arange(size) % 2)
    clusters = "site" if is_clustered and size > 2 else None
    assert_legal(ChainedEquations(data, list(columns), clusters=clusters, cycles=2).impute(1, rng=1)[0], data)


def test_more_columns_than_rows_still_find_the_one_that_matters():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(80, 150))).add_prefix("v")
    y = data["v0"] + 0.3 * rng.normal(size=80)
    data = data.assign(y=y.mask(y.index < 30), high=pd.Series(data["v1"] > 0).mask(y.index >= 50))
    for method in ("matching", "gaussian"):
        completed = ChainedEquations(data, methods={"y": method}, cycles=1).impute(4, rng=1).long()
        first, last = completed[completed[".id"] <= 30], completed[completed[".id"] > 50]
        assert first["y"].corr(first["v0"]) > 0.7
        assert (last["high"] == (last["v1"] > 0)).mean() > 0.65


def test_separation_is_imputed_on_the_right_side():
    x = np.linspace(-1, 1, 200)
    data = pd.DataFrame({"x": x, "y": pd.Series(x > 0).mask(np.arange(200) % 4 == 0)})
    completed = ChainedEquations(data, cycles=1).impute(20, rng=1).long()
    assert (completed["y"] == (completed["x"] > 0))[completed["x"].abs() > 0.4].mean() > 0.998


def test_a_rare_level_stays_rare_among_many_predictors():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(1000, 25))).add_prefix("v")
    data["y"] = ["rare"] * 3 + ["a", "b"] * 248 + ["a"] + [None] * 500
    completed = ChainedEquations(data, cycles=1).impute(20, rng=1).long()
    assert 0.002 < (completed["y"][completed[".id"] > 500] == "rare").mean() < 0.018


@pytest.mark.parametrize("method", ["multinomial", "discriminant", "ordinal", "matching", LogisticRegression()])
def test_categories_recover_their_relation_with_a_predictor(method):
    rng = np.random.default_rng(1)
    x = rng.normal(size=20_000)
    y = pd.Series(pd.cut(x + rng.logistic(size=len(x)), [-np.inf, 0, 2, np.inf], labels=False))
    gaps = rng.random(len(x)) < np.where(x > 0, 0.7, 0.2)
    model = ChainedEquations({"x": x, "y": y.mask(gaps)}, methods={"y": method}, cycles=1)
    imputed = pd.Series(model.impute(1, rng=1)[0]["y"])[gaps]
    assert np.bincount(imputed.astype(int)) / gaps.sum() == pytest.approx(np.bincount(y[gaps]) / gaps.sum(), abs=0.03)
    assert imputed.corr(pd.Series(x)) == pytest.approx(y[gaps].corr(pd.Series(x)), abs=0.04)


def test_many_levels_get_the_quicker_model():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.normal(size=(600, 12))).add_prefix("v")
    data["state"] = pd.Series(rng.integers(50, size=600)).mask(data["v0"] > 1)
    model = ChainedEquations(data, categorical="state", cycles=1)
    assert "discriminant: 'state'" in repr(model)
    assert_legal(model.impute(1, rng=1)[0], data)


class Mean:
    def fit(self, X, y, weights):
        assert X.shape == (len(y), 1) and set(X[:, 0]) == {0, 1, 2}
        self.mean = weights @ y / weights.sum()

    def sample(self, X, rng):
        return np.full(len(X), self.mean)


def test_an_own_model_gets_its_predictors_as_codes_and_new_weights_each_time():
    data, own = mixed(), Mean()
    model = ChainedEquations(data, methods={"x": own}, predictors={"x": "colour"}, cycles=1)
    means = [completed["x"][data["x"].isna()].unique().item() for completed in model.impute(3, rng=1)]
    assert len(set(means)) == 3 and np.abs(means).max() < 0.4
    assert not hasattr(own, "mean")


@pytest.mark.parametrize("learner", [DecisionTreeRegressor(), LinearRegression()])
def test_a_regressor_that_overfits_keeps_the_noise(learner):
    rng = np.random.default_rng(1)
    x = rng.normal(size=4000)
    data = pd.DataFrame({"x": x, "y": pd.Series(x + rng.normal(size=4000)).mask(np.arange(4000) % 2 == 0)})
    completed = ChainedEquations(data, methods={"y": learner}, cycles=1).impute(1, rng=1)[0]
    assert_legal(completed, data)
    assert completed["y"][::2].std() == pytest.approx(2**0.5, rel=0.1)
    assert 0.4 < completed[::2].corr().iloc[0, 1] < 0.76


def test_gaussian_draws_keep_to_their_bounds():
    data = mixed()
    model = ChainedEquations(data, ["x", "count"], methods={"count": "gaussian"}, bounds={"count": (0, None)}, cycles=2)
    imputed = model.impute(1, rng=1)[0]["count"][data["count"].isna()]
    assert imputed.min() > 0 and imputed.nunique() == len(imputed)


def test_groups_are_imputed_apart():
    x = np.tile(np.linspace(-1, 1, 100), 2)
    data = pd.DataFrame({"arm": np.repeat(["a", "b"], 100), "x": x, "y": x * np.repeat([1, -1], 100)})
    gappy = data.assign(y=data["y"].mask(data.index % 5 == 2))
    completed = ChainedEquations(gappy, groups="arm", cycles=1).impute(1, rng=1)[0]
    assert (completed["y"] - data["y"]).abs().max() < 0.15
    with pytest.raises(DataError, match="'y' cannot be imputed where arm=b"):
        ChainedEquations(gappy.assign(y=gappy["y"].mask(data["arm"] == "b")), groups="arm").impute(1)


def test_three_forms_need_no_complete_row():
    rng = np.random.default_rng(1)
    full = pd.DataFrame(rng.normal(size=(6000, 1)) + rng.normal(size=(6000, 3)), columns=list("abc"))
    forms = full.mask(np.arange(6000)[:, None] % 3 == np.arange(3))
    completed = ChainedEquations(forms).impute(1, rng=1)[0]
    assert completed.cov().to_numpy() == pytest.approx(full.cov().to_numpy(), abs=0.15)


@pytest.mark.parametrize("rule", [np.asarray, np.sign])
def test_a_form_that_never_asks_a_question_adds_no_wild_noise(rule):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"form": list("abc") * 300, "y": rule(rng.normal(size=900))})
    data["y"] = data["y"].mask(data["form"] == "c")
    with pytest.warns(DataWarning, match="Never observed: 'y' where 'form' is 'c'.*where="):
        imputations = ChainedEquations(data, cycles=1).impute(10, rng=1)
    assert np.std([completed["y"][2::3].mean() for completed in imputations]) < 0.15


def test_text_has_no_order_of_its_own():
    with pytest.warns(DataWarning, match="in the order 'blue', 'green', 'red'"):
        ChainedEquations(mixed(), methods={"colour": "ordinal"})


def test_twins_that_are_missing_together_do_not_stick():
    rng = np.random.default_rng(1)
    x = rng.normal(size=4000)
    y = x + rng.normal(size=4000)
    data = pd.DataFrame({"y": y, "x": x, "twin": y})
    data.loc[:999, ["y", "twin"]], data.loc[1000:1999, "x"] = np.nan, np.nan
    imputed = ChainedEquations(data).impute(1, rng=1)[0][:1000].corr()
    assert imputed.loc["y", "twin"] > 0.99
    assert imputed.loc["y", "x"] == pytest.approx(0.5**0.5, abs=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"columns": ["x", "nothing"]}, "'nothing' is missing in every row"),
        ({"columns": ["x", "colur"]}, "Did you mean 'colour'"),
        ({"columns": "count", "given": "x"}, "A given column must be complete"),
        ({"columns": "x", "groups": "x"}, "only one of"),
        ({"columns": "x", "methods": {"count": "matching"}}, "'count', which is not in the model"),
        ({"methods": {"x": "pmm"}}, "Choose from 'matching'"),
        ({"methods": {"x": LinearRegression}}, "an object that has fit"),
        ({"methods": "matching"}, "takes a mapping"),
        ({"methods": {"colour": "matching"}}, "have no order"),
        ({"methods": {"stage": "gaussian"}}, "illegal values"),
        ({"methods": {"stage": "logistic"}}, "has 3 levels"),
        ({"predictors": {"x": ["x"]}}, "cannot predict"),
        ({"bounds": {"count": (1, None)}}, "outside its bounds"),
        ({"cycles": 0}, "at least 1"),
        ({"donors": 0}, "at least 1"),
        ({"candidates": 10**9}, "above the limit"),
        ({"family": "logistic"}, "no effect without analysis="),
        ({"carry_shift": True}, "no effect without shift="),
        ({"clusters": "colour"}, "'colour' is missing"),
    ],
)
def test_bad_arguments(options, message):
    data = mixed(60).assign(nothing=np.nan) if "columns" in options else mixed(60)
    with pytest.raises(DataError, match=message):
        ChainedEquations(data, **options)


def test_bad_values():
    with pytest.raises(DataError, match="infinite"):
        ChainedEquations({"x": [1, np.inf, None]})
    with pytest.raises(DataError, match="no column to impute"):
        ChainedEquations({"x": [np.nan, np.nan]})
    with pytest.raises(DataError, match="above the limit"):
        ChainedEquations(mixed(20), "x").impute(10**9)


def test_warnings_of_data_that_say_too_little():
    with pytest.warns(DataWarning, match="Fewer than 5 rows have 'y'"):
        ChainedEquations({"y": [1, 2, 4, None]}).impute(2, rng=1)
    x = np.random.default_rng(1).normal(size=400)
    data = pd.DataFrame({"x": x, "a": pd.Series(x).mask(x > 0), "b": pd.Series(x).mask(x <= 0)})
    with pytest.warns(DataWarning) as caught:
        ChainedEquations(data, cycles=1).impute(2, rng=1)
    assert "No row has both" in str(caught[0].message)
    assert "matching cannot go beyond" in str(caught[1].message)


def test_a_shift_moves_the_imputed_cells_alone():
    data = mixed().assign(arm=["a", "b"] * 100)

    def completed(**options):
        return ChainedEquations(data, ["x", "count"], groups="arm", cycles=2, **options).impute(1, rng=1)[0]

    plain, gaps = completed(), data["x"].isna()
    for shift, rows in [
        ({"x": 8}, gaps),
        ({"b": {"x": 8}}, gaps & (data["arm"] == "b")),
        ({"b": {"01": {"x": 8}}}, gaps & (data["arm"] == "b") & data["count"].notna()),
    ]:
        shifted = completed(shift=shift)
        assert (shifted["x"] - plain["x"]).to_numpy() == pytest.approx(8.0 * rows.to_numpy())
        assert shifted["count"].equals(plain["count"])
    both = gaps & data["count"].isna()
    assert completed(shift={"x": 3}, carry_shift=True)["count"][both].sum() > plain["count"][both].sum()
    for shift, message in [
        ({"flag": 1}, "cannot be shifted"),
        ({"x": np.nan}, "finite"),
        ({"c": {"x": 1}}, "no group"),
    ]:
        with pytest.raises(DataError, match=message):
            ChainedEquations(data, groups="arm", shift=shift)
    with pytest.raises(DataError, match="would change nothing"):
        ChainedEquations(data.assign(z=np.sin(data.index)), shift={"z": 1})


def test_sensitivity_and_the_tipping_point_follow_the_shift():
    from surveymiss import survey

    data = mixed().assign(x=lambda d: d["x"] + 1)
    model, share = ChainedEquations(data, ["x", "count"], cycles=2), data["x"].isna().mean()

    def analysis(imputations):
        return survey.as_design(imputations).mean("x")

    found = missing.sensitivity(model, analysis, shift={"x": [0, -2]}, imputations=3, rng=1)
    assert np.diff(found.estimate) == pytest.approx(-2 * share)
    other = missing.sensitivity(model, analysis, shift={"x": [0]}, imputations=3, rng=2)
    assert other.estimate[0] != found.estimate[0]
    assert len(missing.tipping_point(model, analysis, shift={"x": [0, -3, -6]}, imputations=3, rng=1))
