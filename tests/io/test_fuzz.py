"""Whatever the bytes and the options, the answer is a table or a DataError."""

import csv
import io
import random

import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.file_fuzz import random_case
from surveymiss import DataError
from surveymiss.io._text import delimited, records

pytestmark = pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")


def table_or_data_error(read, content, name, options):
    try:
        found = read(content, name, **options)
    except DataError as error:
        assert str(error).endswith((".", "?"))
        return False
    assert (found.collect() if options.get("lazy") else found).shape[1] > 0
    return True


def test_random_text_and_options(read, small_blocks):
    cases = map(random_case, range(1000))
    tables = [table_or_data_error(read, content, "data.dat", options) for content, options in cases]
    assert 0.2 < sum(tables) / len(tables) < 0.8


def test_a_transport_file_with_bytes_changed(read, tmp_path):
    frame = pd.DataFrame({"x": [1.5, None], "s": ["a", "bc"], "day": [0.0, 1.0]})
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", variable_format={"day": "DATE9."})
    tables = []
    for seed in range(200):
        rng, content = random.Random(seed), bytearray((tmp_path / "a.xpt").read_bytes())
        for _ in range(8):
            content[rng.randrange(240, len(content))] = rng.choice(b"\0\1\x7f\xff 09")
        tables.append(table_or_data_error(read, bytes(content), "b.xpt", {}))
    assert 0 < sum(tables) < len(tables)


@pytest.mark.parametrize(
    "content",
    [
        '"' + "a\n" * 300_000,
        "a\n" + " " * 600_000 + "x",
        "a,b\n" + "1,2\n" * 5000 + "," * 30_000,
        "," * 300_000,
        '5" ' * 100_000,
        "a" + "\r" * 300_000 + "b",
    ],
    ids=["open quote", "spaces", "one wide row", "commas", "inches", "returns"],
)
@pytest.mark.slow
def test_files_that_could_take_quadratic_time(read, content, monkeypatch):
    """The work is counted as the bytes that are searched for rows, and those that are split into fields."""
    work, search, split = [], records.leading_records, records.Records._split
    monkeypatch.setattr(delimited, "BLOCK_BYTES", 2048)
    monkeypatch.setattr(records, "_MOST_PADDING", 100_000)
    monkeypatch.setattr(records, "leading_records", lambda text, mark: work.append(len(text)) or search(text, mark))
    monkeypatch.setattr(records.Records, "_split", lambda *given: work.append(len(given[1])) or split(*given))
    table_or_data_error(read, content, "data.csv", {"delimiter": ","})
    assert len(content) <= sum(work) <= 10 * len(content)


@settings(max_examples=150)
@given(st.lists(st.tuples(*[st.text('ab,"\n ', max_size=5)] * 2), min_size=1, max_size=8), st.sampled_from([0, 1]))
def test_fields_are_split_as_pythons_csv_writes_them(read, values, rows, quoting):
    csv.writer(text := io.StringIO(), quoting=quoting, lineterminator="\n").writerows(
        [["key", "x", "y"], *(["k", *row] for row in rows)]
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(delimited, "BLOCK_BYTES", 7)
        found = values(read(text.getvalue(), delimiter=",", header=0))
    assert list(zip(found["x"], found["y"], strict=True)) == [
        tuple(cell.strip() or None for cell in row) for row in rows
    ]
