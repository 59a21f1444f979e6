"""Imputations that come with a file."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from surveymiss import DataError, Imputations, missing, survey
from tests.pooling.data import assert_same_rows, design, frames, imputed


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
def test_the_three_layouts_are_one(library):
    copies = frames()
    listed = Imputations.from_frames([library(frame) for frame in copies])
    long = pd.concat([frame.assign(copy=n, person=np.arange(240)) for n, frame in enumerate(copies)])
    wide = copies[0].drop(columns="y").assign(**{f"PV{n}": frame["y"] for n, frame in enumerate(copies)})
    for imputations in (
        listed,
        Imputations.from_long(listed.long()),
        Imputations.from_long(listed.long(include_original=True)),
        Imputations.from_long(library(long), imputation="copy", id=None),
        Imputations.from_long(library(long.sample(frac=1, random_state=0)), imputation="copy", id="person"),
        Imputations.from_columns(library(wide), {"y": [f"PV{n}" for n in range(5)]}),
    ):
        assert len(imputations) == 5 and type(imputations[0]) is type(library(wide))
        assert_same_rows(design(imputations).mean("y", by="g"), imputed().mean("y", by="g"))
        assert np.isnan(np.asarray(imputations.original["y"], float)).sum() == (copies[0]["y"] != copies[1]["y"]).sum()


def test_frames_come_back_as_they_went_in():
    copies = [frame.assign(count=(frame["t"] * 10).astype(int)) for frame in frames()]
    for ours, theirs in zip(Imputations.from_frames(copies), copies, strict=True):
        pd.testing.assert_frame_equal(ours, theirs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d[:-1].set_axis(range(1000, 1239)), "239 rows"),
        (lambda d: d[::-1], "not those of the first"),
        (lambda d: d.drop(columns="t"), "Only some imputations have the column 't'"),
        (lambda d: d.astype({"y": str}), "another type"),
        (lambda d: d.assign(k=d["k"].cat.reorder_categories(list("cba"))), "same levels"),
        (lambda d: d[::-1].reset_index(drop=True), "differ in 'psu', 'stratum', 'w'"),
        (lambda d: d.assign(w=d["w"] * 1.01), "within='first'"),
    ],
)
def test_copies_that_are_unlike(change, message):
    first, second = (frame.assign(k=frame["g"].astype("category")) for frame in frames(count=2))
    with pytest.raises(DataError, match=message):
        design(Imputations.from_frames([first, change(second)]))


def test_other_bad_input():
    long = Imputations.from_frames(frames()).long()
    for call, message in [
        (lambda: Imputations.from_frames(frames(count=1)), "at least two"),
        (lambda: Imputations.from_long(long[:240]), "at least two"),
        (lambda: Imputations.from_long(long[:-1]), "Imputation 5 has 0 rows with .id=240"),
        (lambda: Imputations.from_long(long.drop(columns=".id")), "id=None"),
        (lambda: Imputations.from_columns(long, {"a": ["x", "y"], "b": ["x", "y", "t"]}), "as many imputations"),
    ]:
        with pytest.raises(DataError, match=message):
            call()


def test_the_survey_of_consumer_finances_rule():
    rng, copies = np.random.default_rng(0), frames()
    replicates = {f"r{k}": copies[0]["w"] * rng.poisson(1, 240) for k in range(30)}
    # Each implicate has its own weights, and only the first has replicates.
    copies = [
        frame.assign(w=frame["w"] * rng.uniform(0.9, 1.1, 240), **dict.fromkeys(replicates, np.nan)) for frame in copies
    ]
    copies[0] = copies[0].assign(**replicates)
    options = {"weights": "w", "replicates": "^r[0-9]", "kind": "bootstrap"}
    found = survey.ReplicateDesign(Imputations.from_frames(copies, within="first"), **options).mean("y")
    means, first = [np.average(f["y"], weights=f["w"]) for f in copies], survey.ReplicateDesign(copies[0], **options)
    assert found.estimate == pytest.approx(np.mean(means))
    assert found.se**2 == pytest.approx(first.mean("y").se ** 2 + 1.2 * np.var(means, ddof=1))
    assert missing.pool([1, 2, 3], [2, 50, 90], within="first").se ** 2 == pytest.approx(10 / 3)
