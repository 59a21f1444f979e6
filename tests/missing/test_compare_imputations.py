import itertools
import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import stats

from surveymiss import DataError, DataWarning, missing, survey
from surveymiss._core import slow
from surveymiss.missing._studies.measures import performance


def generate(n, rng):
    x = rng.normal(size=n)
    return pd.DataFrame({"x": x, "y": 1 + x + rng.normal(size=n), "g": np.where(x > 0, "a", "b"), "w": 1.0})


POPULATION = generate(500, np.random.default_rng(0))


def delete(frame, rng):
    return missing.ampute(frame, "y", share=0.4, mechanism="mar", given="x", rng=rng)


def mean(frame):
    return frame["y"].mean(), frame["y"].var() / len(frame)


def hot_deck(frame, rng):
    seen = frame["y"].dropna().to_numpy()
    return [frame.assign(y=frame["y"].where(frame["y"].notna(), rng.choice(seen, len(frame)))) for _ in range(2)]


def run(population=POPULATION, **options):
    defaults = {"n": 50, "delete": delete, "methods": {"cc": "complete_cases"}, "analysis": mean, "repetitions": 3}
    return missing.compare_imputations(population, **defaults | {"rng": 1} | options)


@pytest.mark.parametrize(
    ("method", "published"),
    [
        ("CC", [0.0168, 0.0048, 0.1511, 0.0034, 0.1471, 0.0005, 0.9430, 0.0073, 0.9460, 0.0071, 0.0231, 0.0011]),
        ("MI_LOGT", [0.0009, 0.0042, 0.1320, 0.0030, 0.1349, 0.0006, 0.9490, 0.0070, 0.9690, 0.0055, 0.0174, 0.0009]),
        ("MI_T", [-0.0012, 0.0043, 0.1344, 0.0030, 0.1338, 0.0006, 0.9430, 0.0073, 0.9630, 0.0060, 0.0181, 0.0009]),
    ],
)
def test_the_measures_are_those_of_rsimsums_vignette(reference_data, method, published):
    b, se = pd.read_csv(reference_data / "misim.csv").query("method == @method")[["b", "se"]].to_numpy().T
    half = stats.norm.ppf(0.975) * se
    found = performance(np.column_stack([b, se, b - half, b + half, b * np.nan]), 0.5, 0, 0.95)
    names = ["bias", "empirical_se", "model_se", "coverage", "power"]
    ours = [found[name + suffix] for name in names for suffix in ("", "_mc_se")]
    ours += [found["rmse"] ** 2, 2 * found["rmse"] * found["rmse_mc_se"]]
    np.testing.assert_allclose(ours, published, atol=5e-5)
    if method == "CC":
        np.testing.assert_allclose(np.array(ours)[[0, 1, 2, 4]], [0.016766, 0.004779, 0.151115, 0.147096], atol=5e-7)


def test_the_measures_by_hand_where_a_missing_limit_is_no_hit_and_a_failure_is_left_out():
    nan = np.nan
    results = np.array([[1, 1, -1, 3, nan], [2, 1, 0.5, nan, nan], [6, 5, 3, 9, nan], [nan] * 5])
    found = performance(results, 2, 0, 0.95)
    expected = {"bias": 1, "empirical_se": 7**0.5, "model_se": 3, "rmse": (17 / 3) ** 0.5, "coverage": 1 / 3}
    expected |= {"width": 5, "width_mc_se": 1, "power": 2 / 3, "empirical_se_mc_se": 7**0.5 / 2}
    expected |= {"model_se_mc_se": 8 / 6, "bias_mc_se": (7 / 3) ** 0.5}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


@pytest.mark.simulation
def test_a_known_truth():
    methods = {"full": "full_data", "cc": "complete_cases"}
    table = run(generate, n=100, truth=1, methods=methods, repetitions=150).to_pandas().set_index("method")
    full, cc = table.loc["full"], table.loc["cc"]
    assert abs(full["bias"]) < 3 * full["bias_mc_se"] and full["model_se"] == pytest.approx(0.02**0.5, rel=0.02)
    assert 0.9 < full["coverage"] < 0.99 and cc["coverage"] < 0.7 and cc["bias"] < -0.25


def test_frames_are_pooled_and_a_sample_is_drawn_with_replacement():
    seen = []

    def analysis(frame):
        seen.append(frame)
        return mean(frame)

    study = run(POPULATION.head(20), methods={"hot": hot_deck}, analysis=analysis)
    assert study.to_pandas()["truth"][0] == pytest.approx(POPULATION["y"].head(20).mean())
    (first, u), (second, v) = map(mean, seen[1:3])
    row = study.repetitions().iloc[0]
    assert row["estimate"] == pytest.approx((first + second) / 2)
    assert row["se"] ** 2 == pytest.approx((u + v) / 2 + 1.5 * (first - second) ** 2 / 2)
    assert seen[1].index.tolist() == list(range(50))


def test_methods_and_scenarios_share_samples_and_do_not_disturb_each_other():
    def spoiler(frame, rng):
        frame.loc[frame["y"].isna(), "y"] = rng.normal()
        return frame

    alone = run(methods={"hot": hot_deck}).repetitions()
    methods = {"spoiler": spoiler, "hot": hot_deck, "full": "full_data"}
    scenarios = {"none": lambda frame: frame, "mar": delete}
    grid = run(POPULATION[::-1], n=[30, 50], delete=scenarios, methods=methods, repetitions=4)
    assert list(grid.to_pandas())[:4] == ["n", "scenario", "method", "term"] and len(grid) == 12
    each = grid.repetitions().set_index(["n", "scenario", "method"]).sort_index()["estimate"]
    assert each[50, "mar", "hot"].tolist()[:3] == alone["estimate"].tolist()
    assert each[30, "none", "spoiler"].tolist() == each[30, "mar", "full"].tolist()
    assert each[30, "mar", "full"].nunique() == 4


def moody(frame, rng):
    luck = rng.random()
    if luck < 0.3:
        raise ZeroDivisionError("bad luck")
    if luck < 0.6:
        for doubt in ("a doubt", "another", "a doubt"):
            warnings.warn(doubt, RuntimeWarning, stacklevel=1)
    warnings.warn("old code", FutureWarning, stacklevel=1)
    return hot_deck(frame, rng)


def test_failures_and_warnings_are_counted_for_each_method():
    study = run(methods={"moody": moody, "cc": "complete_cases"}, repetitions=20)
    each, table = study.repetitions().query("method == 'moody'"), study.to_pandas()
    failed, warned = (
        (each["error"] == "ZeroDivisionError: bad luck").sum(),
        (each["warning"] == "a doubt\nanother").sum(),
    )
    assert 0 < failed == each["estimate"].isna().sum() and 0 < warned < 20 - failed
    assert table["failures"].tolist() == [failed, 0] and table["warnings"].tolist() == [warned, 0]
    assert f"'moody' failed in {failed} of 20 runs: ZeroDivisionError: bad luck" in str(study)
    assert str(pickle.loads(pickle.dumps(study))) == str(study)


@pytest.mark.parametrize("backend", ["threading", pytest.param("dask", marks=pytest.mark.slow)])
def test_workers_change_nothing(backend):
    options = {"methods": {"moody": moody, "cc": "complete_cases"}, "repetitions": 12}
    alone, filters = run(**options).repetitions(), list(warnings.filters)
    if backend == "dask":
        distributed = pytest.importorskip("distributed")
        with distributed.Client(processes=False, dashboard_address=None), joblib.parallel_config(backend):
            together = run(n_jobs=2, **options)
    else:
        with joblib.parallel_config(backend):
            together = run(n_jobs=3, **options)
        assert warnings.filters == filters
    pd.testing.assert_frame_equal(together.repetitions(), alone)


def test_every_kind_of_result_and_of_method():
    def ols(frame):
        return sm.OLS(frame["y"], sm.add_constant(frame[["x"]])).fit()

    methods = {
        "cc": "complete_cases",
        "own": lambda frame: ols(frame.dropna()),
        "matrix": lambda frame: frame.fillna(0).to_numpy(),
        "improper": lambda frame, rng: missing.PatternMixture(frame, "y", given="x").impute(2, rng=rng),
    }
    study = run(POPULATION[["x", "y"]], methods=methods, analysis=ols, truth={"x": 1})
    table = study.to_pandas()
    assert table["term"].tolist() == ["x"] * 4 and table["bias"][0] == table["bias"][1]
    assert table["warnings"].tolist() == [0, 0, 0, 3] and not table["failures"].any()

    def by_group(frame):
        return survey.Design(frame, weights="w").mean("y", by="g")

    table = run(pl.from_pandas(POPULATION), analysis=by_group, null=[100, 0]).to_pandas()
    assert table["term"].tolist() == ["a", "b"] and table["power"][0] == 1
    np.testing.assert_allclose(table["truth"], POPULATION.groupby("g")["y"].mean())
    tests = run(generate, analysis=lambda frame: by_group(frame).contrast([1, -1]).test(), n=200)
    assert tests.to_pandas()["power"][0] == 1 and "coverage" not in str(tests)
    assert (tests.repetitions()["p_value"] < 0.05).all()


def test_a_group_that_a_sample_lacks_fails_alone_but_a_lost_level_fails_a_regression():
    rare = POPULATION.assign(g=["a"] * 10 + ["b", "c"] * 245)
    means = run(rare, analysis=lambda frame: survey.Design(frame, weights="w").mean("y", by="g"), repetitions=8)
    lacking, *others = means.to_pandas()["failures"]
    assert lacking > 0 and others == [0, 0]
    fits = run(rare, analysis=lambda frame: survey.Design(frame, weights="w").glm("y ~ g"), repetitions=8)
    assert fits.to_pandas()["failures"].tolist() == [lacking] * 3


def test_a_method_that_goes_wrong_later_is_a_failure():
    calls = itertools.count()
    study = run(methods={"tired": lambda frame: frame.fillna(0) if next(calls) < 3 else frame}, repetitions=5)
    assert study.to_pandas()["failures"][0] == 2 and "left 'y' missing" in str(study)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": {"m": lambda frame: frame}}, "'m' cannot be judged. It left 'y' missing in 20 rows"),
        ({"methods": {"m": lambda frame: [frame.fillna(0), frame]}}, "left 'y' missing"),
        ({"methods": {"m": lambda frame: frame.fillna(0).round(2)}}, "changed the observed values of 'x'"),
        ({"methods": {"m": lambda frame: frame.fillna(0).assign(g="a")}}, "changed the observed values of 'g'"),
        ({"methods": {"m": lambda frame: frame.dropna()}}, "'complete_cases'"),
        ({"methods": {"m": lambda frame: None}}, "NoneType"),
        ({"methods": {"m": lambda frame: 1 / 0}}, "failed in each of the first 3 repetitions. ZeroDivisionError"),
        ({"methods": {"m": "complete"}}, "'complete_cases', 'full_data'"),
        ({"truth": [1, 2]}, "truth= has 2 values"),
        ({"truth": {"slope": 1}}, "truth= names 'slope'"),
        ({"population": generate}, "needs truth="),
        ({"analysis": lambda frame: 1.0}, "not float"),
        ({"analysis": lambda frame: survey.Design(frame, weights="w").mean("y", level=0.9)}, "Set level="),
        ({"delete": lambda frame: frame.head(5)}, "must keep all 50 rows"),
        ({"delete": lambda frame: missing.ampute(frame, "y", share=0.001)}, "cannot be reached"),
        ({"n": [50, 50]}, "different"),
    ],
)
def test_bad_input_is_refused_before_the_long_run(options, message):
    with pytest.raises(DataError, match=message):
        run(**options)


def test_rows_that_differ_from_the_truths_are_refused():
    with pytest.raises(DataError, match="has the rows 'c', where the truth has 'a', 'b'"):
        run(
            delete=lambda frame, rng: missing.ampute(frame, "g", share=0.3, rng=rng),
            methods={"m": lambda frame: frame.fillna({"g": "c"})},
            analysis=lambda frame: survey.Design(frame, weights="w").mean("y", by="g"),
        )


def test_early_word_of_a_broken_method_and_of_a_long_run(monkeypatch):
    with pytest.warns(DataWarning, match="'m' failed in each"):
        assert run(methods={"m": lambda frame: 1 / 0, "cc": "complete_cases"}).to_pandas()["failures"][0] == 3
    monkeypatch.setattr(slow, "_LONG_SECONDS", 0)
    with pytest.warns(UserWarning, match="This will take about"):
        run()


def test_the_plots_show_the_table():
    study = run(n=[30, 60], methods={"cc": "complete_cases", "full": "full_data"}, repetitions=8)
    table, ax = study.to_pandas(), study.plot(measure="rmse")
    np.testing.assert_allclose(np.array(ax.containers[0][0].get_xdata(), float), table["rmse"][::2])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["n = 30", "n = 60"]
    hits = [len(panel.collections[0].get_segments()) for panel in study.zip_plot().axes]
    assert hits == (8 * table["coverage"]).tolist()
