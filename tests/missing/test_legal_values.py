"""Imputed values are ones that the column can have, in the right shares."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from benchmarks import imputation_study
from surveymiss import DataError, DataWarning, missing
from surveymiss._core.errors import quiet

POINT = {"bootstrap": 0, "rng": 1}
CONDITIONALS = ["adjusted", "matching", "gaussian", "kernel"]
SHAPES = {
    "count": lambda z, rng: rng.poisson(np.exp(0.7 * z - 0.5)),
    "scale": lambda z, rng: np.clip(np.round(z + rng.normal(size=len(z))), -2, 2),
    "zeros": lambda z, rng: np.maximum(z + rng.normal(size=len(z)), 0),
    "income": lambda z, rng: (rng.random(len(z)) > 0.4) * np.exp(10 + 0.5 * z + rng.normal(size=len(z))),
    "coded": lambda z, rng: 1 + (z + rng.normal(size=len(z)) > 0.5),
    "skewed": lambda z, rng: np.exp(z + rng.normal(size=len(z))),
    "share": lambda z, rng: special.expit(z + rng.normal(size=len(z))),
    "debt": lambda z, rng: -np.round(np.exp(3 + z + rng.normal(size=len(z)))),
}


def model_of(kind, data, columns, **options):
    if kind == "graph":
        return missing.GraphModel(data, columns, "complete", **options)
    return missing.PatternMixture(data, columns, **options)


def with_gaps(shape, size, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    full = pd.DataFrame({"x": x, "y": 1.0 * shape(x, rng)})
    return full, full.assign(y=full["y"].mask(rng.random(size) < special.expit(0.6 * x - 0.4)))


def assert_legal(filled, seen):
    seen = seen.dropna()
    assert filled.notna().all()
    if (seen % 1 == 0).all():
        assert (filled % 1 == 0).all()
    if seen.nunique() <= min(20, len(seen) / 2):
        assert set(filled) <= set(seen)
    for low, high in [(0, np.inf), (-np.inf, 0), (0, 1)]:
        assert filled.between(low, high).all() or not seen.between(low, high).all()
    assert filled.min() > 0 or seen.min() <= 0


@given(
    st.integers(0, 10_000),
    st.lists(st.sampled_from(list(SHAPES)), min_size=1, max_size=3, unique=True),
    st.sampled_from(["donors", "graph"]),
    st.sampled_from(CONDITIONALS),
    st.sampled_from([25, 200]),
    st.booleans(),
)
def test_no_value_is_impossible(seed, names, kind, conditional, size, proper):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    data = pd.DataFrame({name: SHAPES[name](x, rng) for name in names}).mask(rng.random((size, len(names))) < 0.25)
    with quiet():
        model = model_of(kind, data.assign(x=x), names, given="x", conditional=conditional)
        filled = model.impute(2, proper=proper, rng=seed).long()
    for name in names:
        assert_legal(filled[name], data[name])


@pytest.mark.r
@pytest.mark.parametrize("name", ["mice::nhanes", "mice::boys", "mice::mammalsleep", "mice::fdd", "survival::pbc"])
def test_the_data_that_users_of_mice_know(name):
    from rpy2 import robjects

    import rbridge

    data = rbridge.from_r(robjects.r(name)).drop(columns=["id", "species"], errors="ignore")
    gaps = data.isna().sum().sort_values(kind="stable")
    columns, complete = list(gaps.index[gaps > 0]), list(gaps.index[gaps == 0])
    for kind in ("graph", "donors"):
        with quiet():
            filled = model_of(kind, data, columns, given=complete).impute(3, proper=True, rng=1).long()
        for column in data[columns].select_dtypes("number"):
            assert_legal(filled[column], data[column])
    if "tv" in data:
        assert filled["tv"].mean() == pytest.approx(8.6, abs=0.5)  # mice's mean


@pytest.mark.parametrize("name", ["count", "scale", "zeros", "income"])
@pytest.mark.parametrize(
    ("kind", "conditional"),
    [*(("donors", each) for each in CONDITIONALS), ("graph", "gaussian"), ("graph", "adjusted")],
)
def test_the_share_at_zero_is_right(name, kind, conditional):
    full, data = with_gaps(SHAPES[name], 4000)
    filled = model_of(kind, data, "y", given="x", conditional=conditional).impute(3, rng=1).long()["y"]
    # Given the full data, the share has an SD of about 0.007.
    assert (filled == 0).mean() == pytest.approx((full["y"] == 0).mean(), abs=0.021)


def test_a_count_with_many_values():
    full, data = with_gaps(lambda x, rng: rng.negative_binomial(1, 1 / (1 + np.exp(1.8 + 0.5 * x))), 4000)
    found = missing.PatternMixture(data, "y", given="x").cdf("y", 0, draws=5, **POINT)
    assert data["y"].nunique() > 40 and found.estimate == pytest.approx((full["y"] == 0).mean(), abs=0.012)


@pytest.mark.parametrize("categorical", [None, "y"])
def test_an_item_that_is_mostly_zero_with_eight_covariates(categorical):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(6000, 8)), columns=list("abcdefgh"))
    y = np.digitize(0.3 * x.sum(axis=1) + rng.normal(size=6000), [1.1, 1.7, 2.3])
    data = x.assign(y=np.where(rng.random(6000) < 0.5, np.nan, y))
    found = missing.PatternMixture(data, "y", given=list(x), categorical=categorical).cdf("y", 0, draws=3, **POINT)
    assert found.estimate == pytest.approx((y == 0).mean(), abs=0.012)


@pytest.mark.parametrize("kind", ["donors", "graph"])
@pytest.mark.parametrize("conditional", CONDITIONALS)
def test_declared_bounds_hold(kind, conditional):
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=60), [2.5] * 5)
    data = pd.DataFrame({"x": x, "y": np.where(x == 2.5, np.nan, 4 * x + rng.normal(size=65))})
    highest = data["y"].max() + 0.1
    with quiet():
        model = model_of(kind, data, "y", given="x", conditional=conditional, bounds={"y": (None, highest)})
        assert model.impute(20, rng=1).long()["y"].max() <= highest
        assert model.mean(**POINT).estimate <= (data["y"].sum() + 5 * highest) / 65 + 0.05


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"y": (0, 5)}, "outside its bounds of 0 and 5: 9"),
        ({"y": (10, 0)}, r"must be \(lowest, highest\)"),
        ({"yy": (0, 10)}, "Did you mean 'y'"),
        ((0, 10), "bounds= takes"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(DataError, match=message):
        missing.PatternMixture({"y": [2, 9, None]}, "y", bounds=bounds)


def test_a_shift_may_leave_the_range_and_says_so():
    model = missing.PatternMixture(with_gaps(SHAPES["count"], 200)[1], "y", given="x", shift={"y": -0.5})
    assert model.impute(rng=1)[0]["y"].min() == -0.5 and "may leave the range" in model.assumption


def test_impute_checks_its_draws_as_an_estimator_does():
    x = np.linspace(-3, 3, 200)
    model = missing.GraphModel({"x": x, "y": np.where(x > 1, np.nan, x + np.sin(99 * x))}, "y", "complete", given="x")
    with pytest.warns(DataWarning, match="outside its observed range"):
        model.impute(rng=1)


@pytest.mark.parametrize("step", [1, -1])
def test_matching_shares_ties(step):
    data = pd.DataFrame({"x": [4] * 40 + [9] * 40 + [4] * 4000, "y": [*range(80)] + [None] * 4000})[::step]
    filled = missing.PatternMixture(data, "y", given="x", conditional="matching").impute(rng=1)[0]["y"]
    counts = filled[data["y"].isna()].value_counts()
    assert set(counts.index) == set(range(40)) and stats.chisquare(counts).pvalue > 0.001


@pytest.mark.parametrize(
    ("restriction", "lent"),
    [("complete", {5}), ("neighboring", {7}), ("available", {5, 7}), (missing.Donors(lambda *_: ["111"]), {5})],
)
def test_matching_follows_the_restriction(restriction, lent):
    data = pd.DataFrame([[2, 5, 3]] * 9 + [[2, 7, None]] * 9 + [[2, None, None]] * 40, columns=list("abc"))
    model = missing.PatternMixture(data, list("abc"), restriction=restriction, conditional="matching")
    assert set(model.impute(rng=1)[0]["b"][18:]) == lent


@pytest.mark.parametrize(
    ("kind", "conditional", "released"),
    [
        ("donors", "adjusted", [-0.295758, 0.33197123, -0.04178414]),
        ("donors", "kernel", [-0.3656173, 0.31640474, -0.00489868]),
        ("donors", "gaussian", [-0.33838373, 0.28982206, -0.10297664]),
        ("graph", "gaussian", [-0.3656173, 0.14664027, -0.05229064]),
        ("graph", "adjusted", [0.01781243, 0.3050232, -0.11895993]),
    ],
)
def test_well_behaved_columns_keep_the_numbers_of_the_first_release(kind, conditional, released):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(80, 3)).cumsum(axis=1), columns=list("xab"))
    data[["a", "b"]] = data[["a", "b"]].mask(rng.random((80, 2)) < 0.25)
    model = model_of(kind, data, ["a", "b"], given="x", conditional=conditional)
    with quiet():  # one pattern is rare
        median = model.quantile("b", 0.5, draws=4, bootstrap=5, rng=1)
    assert [median.estimate[0], median.se[0], model.impute(rng=1)[0]["b"].mean()] == pytest.approx(released, abs=1e-7)


@pytest.mark.simulation
def test_pooled_intervals_on_real_triglycerides(reference_data):
    table = imputation_study.study("triglycerides", False, ["rubin"], 60).T
    # Each bias has an SE of 0.13 SDs. A right interval is 3.9 root mean squared errors wide, give or take 0.35.
    assert table.loc["bias / SD"].abs().max() < 0.55 and table.loc["width / RMSE"].min() > 3.1
    assert table.loc["coverage"].mean() > 91
