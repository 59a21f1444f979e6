"""Replicate weights: their degrees of freedom, their size, their seeds and their checks."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from surveymiss import DataError, DataWarning, survey
from surveymiss.survey._designs import balanced, factors, imputed
from tests.survey.people import SEXES, SHARES, people, weighted


@pytest.mark.parametrize("options", [{"kind": "jackknife"}, {"kind": "bootstrap", "replicates": 60, "rng": 1}])
def test_raking_adds_no_degrees_of_freedom_to_replicates(options):
    design = weighted(people(150).assign(h=lambda d: d["psu"] // 2), strata="h", clusters="psu")
    margins = SEXES | SHARES
    assert design.rake(margins).to_replicates(**options).degrees_of_freedom == 15
    assert design.to_replicates(**options).rake(margins).mean("y", df="design").df == 15


def test_a_large_jackknife_is_the_written_out_one(monkeypatch):
    data = people(60).assign(h=np.arange(60) // 10, g=np.minimum(np.arange(60) // 7, 5), N=[10] * 10 + [50] * 50)
    results = []
    for most in (2000, 0):
        monkeypatch.setattr(balanced, "_WRITTEN_OUT", most)
        design = survey.Design(data, strata="h", fpc="N").to_replicates("jackknife")
        mean = design.mean("y", by="g", df="design")
        results.append([*mean.se, *mean.df, *design.glm("y ~ x").se, design.degrees_of_freedom])
    np.testing.assert_allclose(*results, atol=1e-12)
    design = weighted(people(24_000))
    assert design.to_replicates("jackknife").total("y").se == pytest.approx(design.total("y").se)
    with pytest.raises(DataError, match="above the limit"):
        design.to_replicates("jackknife").rake(SEXES)


@pytest.mark.parametrize("options", [{}, {"strata": "sex"}])
def test_a_seeded_bootstrap_of_rows_does_not_depend_on_their_order(options):
    data = people(80)[["sex", "region", "y", "w"]]
    frames = data, pl.from_pandas(data[::-1]), data.astype({"sex": pd.CategoricalDtype(["f", "m"])}).sample(frac=1)
    ses = [weighted(each, **options).to_replicates("bootstrap", replicates=20, rng=1).mean("y").se for each in frames]
    np.testing.assert_allclose(ses, [ses[0]] * 3)
    assert weighted(people(400)).to_replicates("bootstrap", replicates=20, rng=1).replicate_weights().min() == 0


@pytest.mark.parametrize("library", ["polars", "arrow"])
def test_a_later_edit_of_a_shared_array_does_not_reach_a_design(library):
    import pyarrow as pa

    arrays = {name: np.arange(1.0, 5) + index for index, name in enumerate(["y", "w", "r1", "r2"])}
    arrays["r1"][:], arrays["r2"][:] = [3, 3, 4, 4], [2, 4, 3, 5]
    frame = pl.DataFrame(arrays) if library == "polars" else pa.table(arrays)
    designs = weighted(frame), survey.ReplicateDesign(frame, weights="w", replicates="r.", kind="brr")
    before = [repr(each.mean("y")) for each in designs]
    for values in arrays.values():
        values[0] = 99
    assert [repr(each.mean("y")) for each in designs] == before


def test_successive_differences_from_their_mean_have_a_remark():
    data, options = {"y": [1, 3], "w": [2, 2], "r1": [1, 3], "r2": [2, 2]}, {"kind": "successive_difference"}
    for center, count in (("mean", 1), ("estimate", 0)):
        result = survey.ReplicateDesign(data, weights="w", replicates="r.", center=center, **options).mean("y")
        assert sum("center='estimate'" in remark for remark in result.remarks) == count


def test_many_replicate_weights_are_checked_in_an_estimates_own_pass(monkeypatch):
    for module in (factors, imputed):
        monkeypatch.setattr(module, "BLOCK_CELLS", 20_000)
    rng = np.random.default_rng(0)
    arrays = {name: rng.uniform(1, 2, 20_000) for name in ("y", "w", "r1", "r2")}
    design = survey.ReplicateDesign(pl.DataFrame(arrays), weights="w", replicates="r.", kind="brr")
    design.mean("y")
    arrays["r1"][5] = np.nan
    with pytest.raises(DataError, match="changed since they were first read"):
        design.mean("y")
    design = survey.ReplicateDesign(pl.DataFrame(arrays), weights="w", replicates="r.", kind="brr")
    with pytest.raises(DataError, match="'r1' is missing in 1 row"):
        design.mean("y")


def test_a_replicate_that_needs_wider_bounds_still_meets_the_margins():
    design = weighted({"sex": list("fffmmm"), "y": range(6), "w": [1] * 6}).rake(SEXES, bounds=(0.9, 1.1))
    with pytest.warns(DataWarning, match="wider bounds") as caught:
        replicates = design.to_replicates("jackknife").replicate_weights()
    assert len(caught) == 1
    np.testing.assert_allclose(replicates[:3].sum(axis=0), 520)


def test_a_two_stage_bootstrap_does_not_count_the_second_stage_twice():
    # The clusters' totals are equal, so all the variance is the second stage's.
    data = {"y": [-1, 1] * 20, "a": np.arange(40) // 2, "b": np.arange(40), "A": [40] * 40, "B": [100] * 40}
    design = survey.Design(data, clusters=["a", "b"], fpc=["A", "B"])
    bootstrap = design.to_replicates("bootstrap", replicates=1000, rng=1)
    assert bootstrap.total("y").se == pytest.approx(design.total("y").se, rel=0.08)
