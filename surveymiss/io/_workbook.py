"""From a workbook's sheet to a grid of cells."""

import unicodedata
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss.io._binary import choose_table
from surveymiss.io._cells import Cells
from surveymiss.io._contents import extra
from surveymiss.io._numbers import COMMA, POINT


def read_workbook_cells(file: Path, table: str | int | None, decimal: str | None) -> Cells:
    fastexcel = extra("fastexcel", "Reading workbooks")
    try:
        book = fastexcel.read_excel(file.read_bytes())

        def load(name: str, dtype: str) -> Any:
            return book.load_sheet(name, header_row=None, skip_rows=0, schema_sample_rows=None, dtypes=dtype)

        names = book.sheet_names
        if table is None:
            sheets = {name: load(name, "string") for name in names}
            names = [name for name, sheet in sheets.items() if sheet.height and sheet.visible == "visible"] or names[:1]
        name = choose_table(names, table, file)
        texts, numbers, truths = (load(name, dtype).to_arrow().to_pandas() for dtype in ("string", "float", "boolean"))
    except fastexcel.FastExcelError as error:
        reason = str(error).splitlines()[0]
        raise DataError(
            f"{file.name!r} cannot be read as a workbook: {reason}. It may be damaged, or need format=."
        ) from error
    composed = np.frompyfunc(partial(unicodedata.normalize, "NFC"), 1, 1)
    text = np.asarray(composed(texts.astype(object).fillna("").to_numpy(dtype=object)))
    exact = numbers.to_numpy(dtype=float, na_value=np.nan)
    # The library rounds a number when it writes it as text, and reads text such as 04 as a number. But it
    # reads only true numbers and booleans as booleans, which tells them from text.
    is_native = truths.notna().to_numpy() & np.isfinite(exact) & ~np.isin(text, ["true", "false"])
    typed = pd.Series(pd.unique(text[~is_native]), dtype=object)
    has_commas = decimal == "," or (decimal is None and (COMMA.matches(typed) & ~POINT.matches(typed)).any())
    text[is_native] = [_written(value, "," if has_commas else ".") for value in exact[is_native].tolist()]
    return Cells(text, np.full(len(text), text.shape[1]), file.name, None)


def _written(value: float, decimal: str) -> str:
    if value.is_integer() and abs(value) < 1e18:
        return str(int(value))
    text = repr(value).replace(".", decimal)
    # A fourth decimal shows that the mark does not separate thousands.
    return text + "0" * (decimal == "," and text[-4:-3] == ",")
