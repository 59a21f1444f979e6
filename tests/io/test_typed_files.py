import numpy as np
import pandas as pd
import polars as pl
import pyreadstat
import pytest

import rbridge
from rbridge._session import session
from surveymiss import DataError, read_table


def assert_same_values(ours, theirs):
    assert list(ours) == list(theirs)
    for name in ours:
        assert ours[name].isna().tolist() == theirs[name].isna().tolist()
        assert ours[name].dropna().tolist() == theirs[name].dropna().tolist()


@pytest.mark.parametrize(
    ("name", "shape"), [("nhanes2.dta", (10351, 58)), ("gss.sav", (1473, 22)), ("hsb2.sas7bdat", (200, 11))]
)
def test_files_read_as_readstat_has_them(reference_data, name, shape):
    path = reference_data / "formats" / name
    ours = read_table(path)
    assert ours.shape == read_table(path, library="polars", labels=True).shape == shape
    assert_same_values(ours, getattr(pyreadstat, f"read_{path.suffix[1:]}")(path)[0])
    assert all(dtype.kind in "if" for dtype in ours.dtypes)


def test_transport_files_and_their_zeros(reference_data):
    paths = sorted((reference_data / "nhanes_xpt").glob("*.xpt"))
    assert len(paths) == 14
    for path in paths:
        theirs = pyreadstat.read_xport(path)[0]
        assert_same_values(read_table(path), theirs.mask(theirs.eq("")))
    weights = read_table(reference_data / "nhanes_xpt" / "DEMO_I.xpt")["WTMEC2YR"]
    assert weights.min() == 0 and weights[weights > 0].min() > 1000


@pytest.mark.r
def test_an_rda_file_reads_as_r_has_it(reference_data):
    path = reference_data / "formats" / "survey_nhanes.rda"
    with session() as r:
        theirs = rbridge.from_r(r.r("function(path) get(load(path))")(str(path)))
    assert_same_values(read_table(path), theirs)


@pytest.mark.r
def test_rs_types(tmp_path):
    script = """function(folder) {
      x <- data.frame(n = c(1L, NA), ok = c(NA, TRUE), s = c("Gr\\u00f6\\u00dfe", NA), x = c(NA, 2.5),
                      f = factor(c("low", NA), c("low", "high"), ordered = TRUE), day = as.Date(c("2020-02-03", NA)),
                      at = as.POSIXct(c(NA, "2020-02-03 04:05:06"), tz = "UTC"),
                      wait = as.difftime(c(2, NA), units = "days"))
      saveRDS(x, file.path(folder, "x.rds"))
      y <- x[2, ]
      save(x, y, file = file.path(folder, "both.RData"))
    }"""
    with session() as r:
        r.r(script)(str(tmp_path))
    frame = read_table(tmp_path / "x.rds")
    assert frame.count().eq(1).all() and frame["f"].cat.categories.tolist() == ["low", "high"]
    assert [column.dropna().iloc[0] for _, column in frame.items()] == [
        *(1, True, "Größe", 2.5, "low", pd.Timestamp(2020, 2, 3)),
        *(pd.Timestamp("2020-02-03 04:05:06Z"), pd.Timedelta(days=2)),
    ]
    with pytest.raises(DataError, match="table="):
        read_table(tmp_path / "both.RData")
    assert read_table(tmp_path / "both.RData", table="y")["x"].tolist() == [2.5]


def test_spss_codes_labels_and_reasons(tmp_path):
    frame = pd.DataFrame({"view": [2, 1, 8, 9, np.nan], "age": [30, 89, 97, 40, 50.0]})
    names = {"view": {1: "low", 2: "high", 8: "unsure", 9: "refused"}, "age": {89: "89 or more"}}
    pyreadstat.write_sav(
        frame, tmp_path / "a.sav", variable_value_labels=names, missing_ranges={"view": [{"lo": 8, "hi": 9}]}
    )
    assert read_table(tmp_path / "a.sav").count().tolist() == [2, 5]
    found = read_table(tmp_path / "a.sav", labels=True, reasons=True, missing_codes={"age": 97}, library="polars")
    assert found.schema["view"] == pl.Enum(["low", "high"])
    assert found.to_dict(as_series=False) == {
        "view": ["high", "low", None, None, None],
        "view_reason": [None, None, "unsure", "refused", None],
        "age": [30, 89, None, 40, 50],
        "age_reason": [None, None, "97", None, None],
    }
    assert read_table(tmp_path / "a.sav", labels="age")["age"][:2].tolist() == ["30", "89 or more"]


def test_statas_lettered_missing_values(tmp_path):
    frame = pd.DataFrame({"y": [1.5, "a", "b", np.nan]})
    pyreadstat.write_dta(
        frame, tmp_path / "a.dta", missing_user_values={"y": ["a", "b"]}, variable_value_labels={"y": {"a": "refused"}}
    )
    found = read_table(tmp_path / "a.dta", reasons=True)
    assert found["y"].dtype == float and found["y"].count() == 1
    assert found["y_reason"][1:3].tolist() == ["refused", "b"]


@pytest.mark.parametrize(
    ("suffix", "write"), [("parquet", "write_parquet"), ("arrow", "write_ipc"), ("arrows", "write_ipc_stream")]
)
def test_parquet_and_arrow(tmp_path, suffix, write):
    frame = pl.DataFrame({"id": [2**60 + 1, None], "area": ["04", None], "x": [0.1, None]})
    getattr(frame, write)(tmp_path / f"a.{suffix}")
    assert read_table(tmp_path / f"a.{suffix}", library="polars").equals(frame)
    with pytest.raises(DataError, match="decimal= has no effect"):
        read_table(tmp_path / f"a.{suffix}", decimal=",")
