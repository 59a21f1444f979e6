import numpy as np
import pandas as pd
import polars as pl
import pytest

from surveymiss import DataError, DataWarning

LINES = "001Ann Lee04012345\n002Bo     12  12.5\n003       04     .\n"
LAYOUT = {"id": (1, 3), "name": (4, 10), "area": (11, 12), "weight": (13, 18, 2)}
TABLE = {"id": [1, 2, 3], "name": ["Ann Lee", "Bo", None], "area": ["04", "12", "04"], "weight": [123.45, 12.5, None]}
FRAME = {"name": list(LAYOUT), "start": [1, 4, 11, 13], "end": [3, 10, 12, 18], "decimals": [None, None, 0, 2]}


@pytest.mark.parametrize(
    "layout",
    [
        LAYOUT,
        pd.DataFrame(FRAME),
        pl.DataFrame(FRAME),
        pl.DataFrame(FRAME).drop("end").with_columns(width=pl.Series([3, 7, 2, 6])),
        pl.DataFrame(FRAME).drop("start", "end").with_columns(width=pl.Series([3, 7, 2, 6])),
    ],
)
@pytest.mark.parametrize("lazy", [False, True])
def test_each_form_of_a_layout(read, values, layout, lazy):
    assert values(read(LINES, "extract.001", layout=layout, text="area", lazy=lazy)) == TABLE


def test_widths_overlaps_codes_and_skipped_lines(read, values):
    assert values(read("ab\n12\n", layout={"a": 1, "b": 1}, header=0)) == {"a": [1], "b": [2]}
    assert values(read("0412\n", layout={"county": (3, 4), "both": (1, 4)}, columns="both")) == {"both": [412]}
    for code in (99.9, "999"):
        assert values(read("999\n123\n", layout={"x": (1, 3, 1)}, missing_codes={"x": code})) == {"x": [None, 12.3]}


@pytest.mark.parametrize("content", ["Zoë 12\nAnna34\n".encode(), "Zoë12\nAnna34\n".encode(), b"Zo\xeb 12\nAnna34\n"])
def test_positions_may_count_characters_or_bytes(read, values, content):
    assert values(read(content, layout={"name": 4, "x": 2})) == {"name": ["Zoë", "Anna"], "x": [12, 34]}


def test_a_line_that_is_cut_in_a_number_warns(read):
    assert read("1Anna\n2Bo\n", layout={"id": 1, "name": 4})["name"].tolist() == ["Anna", "Bo"]
    with pytest.warns(DataWarning, match="at 1,.*cut short"):
        read("11234\n212\n", layout={"id": 1, "pay": 4})


@pytest.mark.parametrize(
    "content",
    [
        "00119850312\n00219790101\n",
        "001M1985\n002F1979\n",
        LINES,
        "id name     age\n1  Ann Lee  30\n2  Bo Ek    41\n",
        "H00104\nP0010134M\nP0010231F\nH00212\n",
        "P0010134M\n",
        "001  JOHN  34\n",
    ],
)
def test_without_a_layout_it_is_asked_for(read, content):
    with pytest.raises(DataError, match="layout="):
        read(content, "data.dat")


@pytest.mark.parametrize(
    "layout",
    [
        {},
        [3, 4],
        {"a": (0, 3)},
        {"a": (3, 1)},
        {"a": 2, "b": (3, 4)},
        {"a": "1-3"},
        {1: 2},
        {"a": (1, 2**40)},
        {"a": (40, 50)},
    ],
)
def test_a_wrong_layout(read, layout):
    with pytest.raises(DataError, match="layout="):
        read(LINES, layout=layout)


def test_many_blocks_agree_with_pythons_slices(read, small_blocks):
    rng = np.random.default_rng(0)
    lines = [f"{a:05}{b:7}" for a, b in rng.integers((0, -99_999), 99_999, (300, 2))]
    found = read("\n".join(lines), layout={"a": (1, 5), "b": (6, 12, 3)})
    assert found["a"].tolist() == [int(line[:5]) for line in lines]
    assert found["b"].tolist() == [int(line[5:]) / 1000 for line in lines]
