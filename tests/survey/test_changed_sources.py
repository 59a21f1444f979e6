"""A source that is damaged, or that changes between passes, gives an error and never another number."""

import io
import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from polars.io.plugins import register_io_source

from surveymiss import DataError, survey
from surveymiss._core.guard import Fingerprint

# Older versions of polars report a failed stream when it is deleted.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


def part(seed, size=600, shift=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=size)
    return pl.DataFrame({"w": rng.uniform(1, 3, size), "x": x, "y": shift + 10 * seed + x + rng.normal(size=size)})


REFERENCE = survey.Design(part(9, 200).drop("y").with_columns(w=1e4), weights="w")


@pytest.fixture
def folder(tmp_path):
    for seed in range(6):
        part(seed).write_parquet(tmp_path / f"{seed}.parquet", row_group_size=200)
    return tmp_path


def scan(folder):
    return pl.scan_parquet(folder / "*.parquet")


def dask_frame(folder):
    return dd.read_parquet(sorted(map(str, folder.iterdir())))


def integrated(sample, **options):
    return survey.integrate("y ~ x + w", survey.Population(part(9, 200)), sample, method="plugin", **options)


ANALYSES = {
    "integrate": lambda folder: integrated(scan(folder), batch_size=1000).mean().estimate[0],
    "design": lambda folder: survey.Design(scan(folder), weights="w").mean(["x", "y"]).estimate.sum(),
}


def damaged(intact: bytes, rng) -> bytes:
    start, length = int(rng.integers(len(intact))), int(2 ** rng.uniform(0, 13))
    before, after = intact[:start], intact[start + length :]
    return [before, before + after, before + bytes(length) + after, before + rng.bytes(length) + after][rng.integers(4)]


@pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")
@pytest.mark.parametrize("analysis", ANALYSES.values(), ids=ANALYSES)
def test_files_that_are_cut_or_corrupted_in_many_places(folder, analysis):
    rng, intact_answer, refused = np.random.default_rng(0), analysis(folder), 0
    for _ in range(40):
        path = folder / f"{rng.integers(6)}.parquet"
        intact = path.read_bytes()
        path.write_bytes(damaged(intact, rng))
        try:
            pl.read_parquet(folder / "*.parquet")
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            refused += 1
            try:
                assert analysis(folder) == pytest.approx(intact_answer, rel=1e-12)
            except DataError as error:
                assert "damaged" in str(error)
        path.write_bytes(intact)
    assert refused > 20


@pytest.mark.parametrize("opened", [scan, dask_frame])
def test_a_piece_cut_from_the_middle_of_the_last_file(folder, opened):
    part(5, 5000).write_parquet(folder / "5.parquet")
    intact = (folder / "5.parquet").read_bytes()
    (folder / "5.parquet").write_bytes(intact[: len(intact) // 2] + intact[len(intact) // 2 + 8192 :])
    with pytest.raises(DataError, match="damaged"):
        integrated(opened(folder))


def rewrite(folder):
    """The same weights and the same size, with other outcomes."""
    part(3, shift=50).write_parquet(folder / "3.parquet", row_group_size=200)


@pytest.mark.parametrize("opened", [scan, dask_frame])
@pytest.mark.parametrize("by", [None, "high"])
def test_a_file_rewritten_between_a_fit_and_its_estimate(folder, opened, by):
    sample = opened(folder)
    sample = sample.with_columns(high=pl.col("w") > 2) if opened is scan else sample.assign(high=sample["w"] > 2)
    fit = survey.integrate("y ~ x", REFERENCE, sample, method="ipw")
    rewrite(folder)
    with pytest.raises(DataError, match="The source has changed"):
        fit.mean(by=by)


def test_a_file_rewritten_under_a_lazy_design(folder):
    design = survey.Design(scan(folder), weights="w")
    before = design.mean("x").estimate
    rewrite(folder)
    # Two writes within one tick of the clock would have one stamp.
    os.utime(folder / "3.parquet", (0, 0))
    with pytest.raises(DataError, match="The source has changed"):
        design.mean("y")
    assert design.mean("x").estimate == before


def test_a_lazy_design_whose_source_has_no_files_is_checked_by_its_values():
    state = {"frame": part(0)}

    def frames(columns, predicate, most, _):
        yield state["frame"].select(columns or pl.all())

    design = survey.Design(register_io_source(frames, schema=part(0).schema), weights="w")
    assert design.mean("x").estimate == pytest.approx(survey.Design(part(0), weights="w").mean("x").estimate)
    state["frame"] = part(0).reverse()
    with pytest.raises(DataError, match="The source has changed"):
        design.mean("y")


def test_a_categorys_code_is_no_part_of_the_fingerprint():
    first = Fingerprint.of(pl.DataFrame({"g": ["north", "south"]}).cast(pl.Categorical))
    other_codes = pl.Series(["east", "south", "west"]).cast(pl.Categorical)
    assert Fingerprint.of(pl.DataFrame({"g": ["south", "north"]}).cast(other_codes.dtype)) == first


def test_a_scan_of_bytes_is_a_design():
    buffer = io.BytesIO(part(0).write_csv().encode())
    result = survey.Design(pl.scan_csv(buffer), weights="w").mean("y")
    assert result.estimate == pytest.approx(np.average(part(0)["y"], weights=part(0)["w"]))


def noise(column):
    return pl.Series(np.random.default_rng().normal(size=len(column)))


RANDOM = {
    "column": lambda query: query.with_columns(x=pl.col("x").map_batches(noise, pl.Float64)),
    "frame": lambda query: query.map_batches(lambda frame: frame.with_columns(x=noise(frame))),
}


@pytest.mark.parametrize("randomise", RANDOM.values(), ids=RANDOM)
def test_a_random_query_is_collected_once(randomise):
    query = randomise(part(0).lazy()).with_columns(y=2 * pl.col("x"))
    design = survey.Design(query, weights="w")
    assert design.mean("y").estimate == pytest.approx(2 * design.mean("x").estimate)
    fit = survey.integrate("y ~ 1", REFERENCE, query, method="balanced")
    assert fit.mean().estimate == pytest.approx(fit.recipe["sample"]["y"].mean())


def test_rows_that_come_in_another_order_on_each_pass_still_stream():
    query = part(0).lazy().sort(pl.int_range(pl.len()).shuffle())
    fit = integrated(query, batch_size=250)
    assert isinstance(fit.recipe["sample"], pl.LazyFrame)
    pd.testing.assert_frame_equal(fit.mean().to_pandas(), integrated(part(0)).mean().to_pandas())
