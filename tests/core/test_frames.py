import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from surveymiss import DataError, Imputations
from surveymiss._core.columns import refuse_measurements_as_text
from surveymiss._core.frames import Table
from surveymiss._core.groups import group_rows

COLUMNS = {"count": [3, None, 1], "size": [0.5, 2.0, None], "flag": [True, None, False], "name": ["b", "a", None]}
MAKERS = {
    "pandas": pd.DataFrame,
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "arrow-backed": lambda columns: pd.DataFrame(columns).convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.DataFrame,
    "lazy": pl.LazyFrame,
    "arrow": pa.table,
    "mapping": dict,
}


@pytest.fixture(params=MAKERS)
def table(request):
    return Table(MAKERS[request.param](COLUMNS))


def test_every_library_gives_the_same_arrays(table):
    np.testing.assert_array_equal(table.numbers("count"), [3, np.nan, 1])
    np.testing.assert_array_equal(table.numbers("flag"), [1, np.nan, 0])
    assert [table.kind(name) for name in COLUMNS] == ["number", "number", "boolean", "text"]
    factor = table.factor("name")
    assert (factor.codes.tolist(), factor.levels.tolist()) == ([1, 0, -1], ["a", "b"])


def test_completed_frames_keep_their_library_and_values(table):
    filled = {"count": np.array([3, 2.5, 1]), "flag": [True, True, False], "name": ["b", "a", "a"]}
    completed = Imputations(table, [filled, filled], method="test")
    assert type(completed[0]) is type(table.native())
    assert Table(completed[1]).numbers("count").tolist() == [3, 2.5, 1]
    assert Table(completed[1]).kind("flag") == "boolean"
    long = Table(completed.long(include_original=True))
    assert long.numbers(".imp").tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert long.is_missing("name").tolist() == [False, False, True] + [False] * 6


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"x": pd.Categorical(["lo", None, "hi"], ["lo", "hi"], ordered=True)}),
        pl.DataFrame({"x": pl.Series(["lo", None, "hi"], dtype=pl.Enum(["lo", "hi"]))}),
        pa.table({"x": pa.array(pd.Categorical(["lo", None, "hi"], ["lo", "hi"], ordered=True))}),
    ],
)
def test_declared_level_order_survives_filling(frame):
    filled = Table(frame).with_columns({"x": np.array(["lo", "hi", "hi"], dtype=object)})
    assert filled.factor("x").levels.tolist() == ["lo", "hi"]


def test_nan_is_missing_in_polars_and_arrow():
    for frame in (pl.DataFrame({"x": [1.0, np.nan, None]}), pa.table({"x": [1.0, np.nan, None]})):
        assert Table(frame).is_missing("x").tolist() == [False, True, True]


def test_later_changes_to_the_frame_do_not_reach_the_table():
    frame = pd.DataFrame({"x": [1.0, 2.0]})
    table = Table(frame)
    frame.loc[0, "x"] = 9.0
    assert table.numbers("x").tolist() == [1, 2]


def test_a_misspelt_column_suggests_the_nearest(table):
    with pytest.raises(DataError, match="Did you mean 'count'"):
        table.numbers("Cuont")


def test_measurements_as_text_are_refused_and_codes_are_not():
    with pytest.raises(DataError, match=r"1 row \(position 40\): '<5'"):
        refuse_measurements_as_text(pd.Series([f"{v}.5" for v in range(40)] + ["<5"]), "x")
    refuse_measurements_as_text(pd.Series([f"{v:02}" for v in range(1, 57)]), "state")


def test_groups_are_sorted_combinations():
    groups = group_rows(Table({"a": ["y", "x", "y", "x"], "b": [2, 1, 1, 1]}), ["a", "b"])
    assert groups.codes.tolist() == [2, 0, 1, 0]
    assert [rows.tolist() for rows in groups.rows()] == [[1, 3], [2], [0]]
    assert groups.label(2) == "a=y, b=2"
