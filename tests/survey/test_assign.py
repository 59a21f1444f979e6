"""Recodes that keep the order of categories, the stored precision and the gaps."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from surveymiss import DataWarning
from tests.survey.people import weighted


def test_an_expression_keeps_the_order_of_a_category():
    levels = pd.Categorical(["low", "low", "mid", "high", None], ["low", "mid", "high"], ordered=True)
    design = weighted(pd.DataFrame({"e": levels, "y": [1, 2, 4, 8, 3], "w": 1}))
    assert design.assign(up=pl.col("e") >= "mid").mean("up", missing="omit").estimate == 0.5
    for level in ("mid", "none"):
        found = design.assign(f=pl.col("e").fill_null(level)).data["f"]
        assert list(found.cat.categories)[:3] == ["low", "mid", "high"] and found[4] == level


@pytest.mark.parametrize(
    "recode",
    [
        lambda d: np.where(d["chol"] < 240, 0, 1),
        lambda d, name="chol": np.select([d[name] < 240], [5], 7),
        pl.when(pl.col("chol") < 240).then(0).otherwise(1),
    ],
)
def test_gaps_that_went_in_and_did_not_come_out_draw_a_warning(recode):
    design = weighted(pd.DataFrame({"chol": [200, 250, np.nan, 180], "w": 1})).assign(
        high=recode, twice=pl.col("high") * 2
    )
    for name in ("high", "twice"):
        with pytest.warns(DataWarning, match="in 1 row where 'chol' is missing"):
            design.mean(name)
    kept = design.assign(a=pl.col("chol") >= 240, b=pl.col("chol").fill_null(0), c=lambda d: d["chol"].fillna(0))
    assert np.isfinite(kept.mean(["a", "b", "c"], missing="omit").estimate).all()
    assert np.isfinite(design.subset(pl.col("chol").is_not_null()).mean("high").estimate)


def test_an_expression_compares_single_precision_as_it_is_stored():
    design = weighted(pd.DataFrame({"x": np.float32([5.7, 5.6]), "w": 1}))
    assert design.assign(high=pl.col("x") >= 5.7).mean("high").estimate == 0.5
