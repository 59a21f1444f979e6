"""The words that a file gives each column."""

import pickle

import pandas as pd
import pyreadstat
import pytest

import surveymiss
from surveymiss._core.frames import Table


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
def test_variable_labels_are_kept(tmp_path, suffix):
    path, write = tmp_path / f"a.{suffix}", getattr(pyreadstat, "write_xport" if suffix == "xpt" else f"write_{suffix}")
    write(pd.DataFrame({"h": [1.5], "w": [2.0], "n": [3.0]}), path, column_labels=["Größe (cm)", "Weight", None])
    frame = surveymiss.read_table(path)
    assert frame.attrs["labels"] == {"h": "Größe (cm)", "w": "Weight"}
    assert surveymiss.read_table(path, columns=["n"]).attrs == {}
    assert b"surveymiss" not in pickle.dumps(frame)


def test_a_column_that_is_replaced_loses_its_label():
    frame = pd.DataFrame({"h": [150.0], "w": [2.0]})
    frame.attrs["labels"] = {"h": "Height (cm)", "w": "Weight"}
    table = Table(frame)
    assert table.with_new_column("h", pd.Series([1.5])).labels == {"w": "Weight"}
    assert table.labels == frame.attrs["labels"] == {"h": "Height (cm)", "w": "Weight"}


@pytest.mark.r
def test_rs_label_attribute_is_kept(tmp_path):
    from rpy2 import robjects

    robjects.r('function(path) saveRDS(data.frame(h = structure(1.5, label = "Height"), w = 2), path)')(
        str(tmp_path / "a.rds")
    )
    assert surveymiss.read_table(tmp_path / "a.rds").attrs["labels"] == {"h": "Height"}
