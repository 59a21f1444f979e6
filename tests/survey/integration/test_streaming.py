"""A sample in files, or on a cluster, gives the answer that it gives in memory."""

import os
import time

import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from sklearn.linear_model import LinearRegression

from surveymiss import DataError, survey
from surveymiss.survey._integration.sample import source

pytestmark = pytest.mark.filterwarnings("ignore:The residuals' distribution:surveymiss.DataWarning")

FORMULA = "y ~ bs(x, df=5) + g + C(code)"


def draw(size, seed):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=size), rng.choice(["a", "b", "c"], size)
    frame = pd.DataFrame({"x": x, "g": g, "code": rng.integers(3, size=size), "unused": "text"})
    frame["y"] = np.exp(x / 4 + (g == "b") / 3) * rng.gamma(6, size=size)
    # Sorted, so that early batches lack levels and ranges that later ones have.
    return frame.sort_values(["g", "x"], ignore_index=True)


DESIGN = survey.Design(draw(200, 0).assign(w=4000, x=lambda d: d["x"].clip(-2, 2)), weights="w")


def assert_same(streamed, in_memory):
    for call in (lambda f: f.mean(by="g"), lambda f: f.cdf([4, 9]), lambda f: f.quantile([0.1, 0.6], by="code")):
        pd.testing.assert_frame_equal(call(streamed).to_pandas(), call(in_memory).to_pandas(), rtol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scale": "~ x"},
        {"model": "gamma"},
        {"method": "naive"},
        {"method": "plugin"},
        {"method": "ipw", "propensity": "calibration"},
        {"method": "doubly_robust"},
        {"method": "balanced"},
        {"method": "balanced", "tilt": 0.05},
    ],
    ids=str,
)
def test_a_lazy_frame(options):
    sample = draw(2400, 1)
    sample.loc[:600, "x"] = sample["x"].mask(sample.index % 2 == 0)
    streamed = survey.integrate(
        FORMULA, DESIGN, pl.from_pandas(sample).lazy(), batch_size=700, missing="omit", **options
    )
    assert_same(streamed, survey.integrate(FORMULA, DESIGN, sample, missing="omit", **options))


@pytest.mark.parametrize(
    ("method", "formula"),
    [("residual", FORMULA), ("doubly_robust", "y ~ x + g"), ("ipw", "y ~ x"), ("balanced", "y ~ x + g")],
)
@pytest.mark.parametrize("tied", [False, True])
def test_a_parquet_file_larger_than_the_subsample(tmp_path, method, formula, tied):
    sample = draw(70_000, 2).round({"x": 1, "y": 0} if tied else {})
    sample["y"] /= 2  # whole numbers this coarse have no smeared CDF
    sample.to_parquet(tmp_path / "sample.parquet")
    streamed = survey.integrate(
        formula, DESIGN, pl.scan_parquet(tmp_path / "sample.parquet"), method=method, batch_size=30_000
    )
    assert_same(streamed, survey.integrate(formula, DESIGN, sample, method=method))


def test_a_csv_with_a_batch_that_has_no_complete_row(tmp_path):
    sample = draw(900, 3)
    sample.loc[300:449, "y"] = np.nan
    sample.to_csv(tmp_path / "sample.csv", index=False)
    scan, options = pl.scan_csv(tmp_path / "sample.csv"), {"method": "ipw", "missing": "omit"}
    streamed, in_memory = (
        survey.integrate("y ~ x", DESIGN, scan, batch_size=150, **options),
        survey.integrate("y ~ x", DESIGN, sample, **options),
    )
    assert_same(streamed, in_memory)
    np.testing.assert_allclose(streamed.weights(), in_memory.weights())
    with pytest.raises(DataError, match=r"150 rows \(positions 300, 301"):
        survey.integrate("y ~ x", DESIGN, scan, batch_size=70)


def test_only_the_needed_columns_are_read_in_a_few_passes():
    reads = []

    def counted(column):
        reads.append((column.name, len(column)))
        return column

    watched = [pl.col(name).map_batches(counted, pl.self_dtype(), is_elementwise=True) for name in ("y", "code")]
    fit = survey.integrate("y ~ x", DESIGN, pl.from_pandas(draw(200_000, 4)).lazy().with_columns(watched))
    fit.mean(), fit.quantile([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
    assert {name for name, _ in reads} == {"y"}
    assert sum(rows for _, rows in reads) <= 12 * 200_000


def test_what_cannot_stream_says_so():
    lazy = pl.from_pandas(draw(500, 1)).lazy()
    with pytest.raises(DataError, match=r"bootstrap cannot stream.*collect"):
        survey.integrate("y ~ x", DESIGN, lazy).mean(variance="bootstrap")
    with pytest.raises(DataError, match="cannot stream"):
        survey.integrate("y ~ x", DESIGN, lazy, model=LinearRegression())
    with pytest.raises(DataError, match="no rows"):
        survey.integrate("y ~ x", DESIGN, lazy.head(0))


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as connected:
        yield connected


@pytest.mark.xdist_group("cluster")
@pytest.mark.parametrize(
    ("method", "partitions"), [("residual", 10), ("ipw", 2), ("balanced", 2), ("doubly_robust", 3)]
)
def test_a_dask_frame(client, method, partitions):
    sample = draw(2400, 1)
    assert_same(
        *(survey.integrate("y ~ x + g", DESIGN, s, method=method) for s in (dd.from_pandas(sample, partitions), sample))
    )


@pytest.mark.xdist_group("cluster")
def test_a_worker_lost_during_a_run(client, tmp_path):
    test_process, flag = os.getpid(), tmp_path / "died"

    def die_once(partition):
        assert os.getpid() != test_process, "partitions are read on the workers"
        if partition.index[0] > 1500 and not flag.exists():
            flag.touch()
            os._exit(1)
        return partition

    sample = draw(2400, 1)
    frame = dd.from_pandas(sample, 6)
    fit = survey.integrate("y ~ x + g", DESIGN, frame.map_partitions(die_once, meta=frame._meta))
    assert flag.exists()
    assert_same(fit, survey.integrate("y ~ x + g", DESIGN, sample))


@pytest.mark.xdist_group("cluster")
def test_a_bootstrap_on_the_cluster_survives_a_lost_worker_with_the_same_result(client, tmp_path):
    test_process, flag = os.getpid(), tmp_path / "died"

    class Fragile(LinearRegression):
        def fit(self, x, y):
            if os.getpid() != test_process and not flag.exists():
                flag.touch()
                time.sleep(0.2)
                os._exit(1)
            return super().fit(x, y)

    fit = survey.integrate("y ~ x", DESIGN, draw(500, 1), model=Fragile(), rng=1)
    client.wait_for_workers(2)
    with joblib.parallel_config(backend="dask"):
        on_cluster = fit.mean(replicates=24, rng=5)
    assert flag.exists()
    assert on_cluster.se == fit.mean(replicates=24, rng=5).se


@pytest.mark.parametrize("method", ["residual", "balanced"])
def test_a_wide_model_in_memory_is_encoded_in_blocks(monkeypatch, method):
    sample = draw(2400, 1)
    at_once = survey.integrate(FORMULA, DESIGN, sample, method=method)
    monkeypatch.setattr(source, "_NUMBERS_IN_ONE_BATCH", 10_000)
    monkeypatch.setattr(source, "_NUMBERS_PER_BATCH", 2_000)
    in_blocks = survey.integrate(FORMULA, DESIGN, sample, method=method)
    assert_same(in_blocks, at_once)
    with pytest.raises(DataError, match="whole model matrix"):
        in_blocks.mean(variance="bootstrap")
