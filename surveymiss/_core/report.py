"""A titled table of results, which prints well and converts to a frame."""

import html
import math
import os
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from surveymiss._core.documents import saving
from surveymiss._core.documents.layout import plain_page
from surveymiss._core.documents.page import Page, Style
from surveymiss._core.escaping import escaped

if TYPE_CHECKING:
    import polars as pl

_MOST_ROWS = 60
_WIDTH = 100
# These classes keep a notebook's MathJax from reading dollar signs in labels as mathematics.
_NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
_PLAIN_SYMBOLS = {
    "≤": "<=",
    "≥": ">=",
    "−": "-",
    "–": "-",
    "—": "-",
    "←": "<-",
    "→": "->",
    "×": "x",
    "π": "pi",
    "á": "a",
}


class Immutable:
    """A base whose attributes can be set once, so that no later assignment makes a result inconsistent."""

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__:
            raise AttributeError(f"{type(self).__name__} is immutable: make a new one to change {name!r}.")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_html_(self) -> str:
        return f'<pre class="{_NO_MATHEMATICS}">{html.escape(repr(self))}</pre>'


def printable(text: str) -> str:
    """The text, with stand-ins for the letters that standard output cannot encode, as on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    for symbol, plain in _PLAIN_SYMBOLS.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, plain)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def frozen(values: Any, dtype: Any = None) -> NDArray[Any]:
    """A read-only copy, of at least one dimension."""
    array = np.array(values, dtype=dtype, ndmin=1)
    array.flags.writeable = False
    return array


def keys_beside(keys: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """The users' columns and then ours. One of theirs with a name such as "estimate" gains an underscore."""
    return {name + "_" * (name in values): column for name, column in keys.items()} | dict(values)


class Report(Immutable):
    """A table with a title above it and remarks below."""

    def __init__(self, title: str, columns: Mapping[str, Any], remarks: Sequence[str] = ()) -> None:
        self._title = title
        self._columns = {name: frozen(values) for name, values in columns.items()}
        self._remarks = tuple(remarks)

    def __len__(self) -> int:
        return len(next(iter(self._columns.values()), ()))

    def to_pandas(self) -> pd.DataFrame:
        """The table as a pandas DataFrame.

        Examples
        --------
        >>> from surveymiss import survey
        >>> survey.Design({"y": [2, 4], "w": [1, 1]}, weights="w").mean("y").to_pandas()["estimate"].tolist()
        [3.0]
        """
        return pd.DataFrame(self._columns, copy=True)

    def to_polars(self) -> "pl.DataFrame":
        """The table as a polars DataFrame.

        Examples
        --------
        >>> from surveymiss import survey
        >>> survey.Design({"y": [2, 4], "w": [1, 1]}, weights="w").mean("y").to_polars()["estimate"].to_list()
        [3.0]
        """
        return as_polars(self.to_pandas())

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        labels: Mapping[str, str] | None = None,
        digits: int | None = None,
        append: bool = False,
    ) -> None:
        """Write the table for a paper, with every row, and with its notes as footnotes.

        Parameters
        ----------
        path : str or Path
            Its ending says the format: ``.docx``, ``.xlsx``, ``.tex``, ``.html``, ``.md`` or ``.csv``. The first
            two need the extra ``documents``. A file of that name is replaced.
        title : str, optional
            The caption. The result's own title, which names the method, then goes beneath the table.
        labels : mapping, optional
            Words to show in place of the names of columns and terms.
        digits : int, optional
            Decimal places of the estimates. By default, enough for two digits of their standard errors.
        append : bool
            Add the table to the end of the file, if there is one. A spreadsheet cannot be added to.

        See Also
        --------
        to_pandas : The figures with all their digits, for a program to read.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from surveymiss import survey
        >>> result = survey.Design({"y": [2, 4, 9], "w": [1, 1, 2]}, weights="w").mean("y")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "mean.md")
        ...     result.save(path)
        ...     print(path.read_text(encoding="utf-8").splitlines()[4])
        | 6.0 | 2.3 | 1.5 to 10.5 |
        """
        saving.save(self._page, path, title, labels, digits, append)

    def _page(self, style: Style) -> Page:
        """The table as it is saved. A result with a layout of its own overrides this."""
        return plain_page(self._title, self._columns, self._remarks, getattr(self, "level", None), style)

    def _heading(self) -> str:
        return self._title

    def _shown(self) -> tuple[dict[str, list[str]], tuple[str, ...]]:
        """The cells as text, and the lines beneath them."""
        cells = _cells(self._columns)
        if "note" not in cells:
            return cells, self._remarks
        # Notes are long, so the table carries a mark and each note is written once beneath it.
        notes = dict.fromkeys(filter(None, self._columns["note"].tolist()))
        marks = {note: f"[{i}]" for i, note in enumerate(notes, 1)}
        cells["note"] = [marks.get(text, text) for text in cells["note"]]
        if not marks:
            del cells["note"]
        return cells, (*(f"{mark} {note}" for note, mark in marks.items()), *self._remarks)

    def __repr__(self) -> str:
        cells, remarks = self._shown()
        padded = []
        for name, own in cells.items():
            texts = [escaped(text) for text in [name, *own]]
            width = max(map(len, texts))
            is_number = name in self._columns and self._columns[name].dtype.kind in "fiu"
            padded.append([text.rjust(width) if is_number else text.ljust(width) for text in texts])
        rows = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        title = [textwrap.fill(escaped(line), _WIDTH) for line in self._heading().split("\n") if line]
        return "\n".join([*title, *rows, *(textwrap.fill(escaped(remark), _WIDTH) for remark in remarks)])

    def _repr_html_(self) -> str:
        cells, remarks = self._shown()
        head = "".join(f"<th>{html.escape(name)}</th>" for name in cells)
        body = "".join(
            "<tr>" + "".join(f"<td>{html.escape(text)}</td>" for text in row) + "</tr>"
            for row in zip(*cells.values(), strict=True)
        )
        title = html.escape(self._heading()).replace("\n", "<br>")
        foot = "".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)
        return (
            f'<div class="{_NO_MATHEMATICS}"><p><b>{title}</b></p>'
            f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>{foot}</div>"
        )


def as_polars(frame: pd.DataFrame) -> "pl.DataFrame":
    import polars as pl

    # A polars column has one type, and the levels of several variables may not.
    mixed = [name for name in frame if pd.api.types.infer_dtype(frame[name]).startswith("mixed")]
    return pl.from_pandas(frame.astype(dict.fromkeys(mixed, str)), nan_to_null=False)


def _cells(columns: Mapping[str, NDArray[Any]]) -> dict[str, list[str]]:
    cells = {}
    half = _MOST_ROWS // 2
    for name, values in columns.items():
        write = _format_p_values if name == "p_value" and values.dtype.kind == "f" else formatted
        if len(values) <= _MOST_ROWS:
            cells[name] = write(values)
        else:
            texts = write(np.concatenate([values[:half], values[-half:]]))
            cells[name] = [*texts[:half], "...", *texts[half:]]
    return cells


def _format_p_values(values: NDArray[Any]) -> list[str]:
    return ["NaN" if math.isnan(p) else "<0.0001" if p < 1e-4 else f"{p:.4f}" for p in values]


def formatted(values: NDArray[Any]) -> list[str]:
    """Floats share their decimals: enough for five digits of the largest and three of the smallest."""
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    finite = values[np.isfinite(values)]
    sizes = np.abs(finite[finite != 0])
    decimals = 0
    if sizes.size:
        if sizes.max() >= 1e15 or sizes.min() < 1e-6:
            return ["NaN" if math.isnan(value) else f"{value:.5g}" for value in values]
        most = max(0, 4 - math.floor(math.log10(sizes.max())), 2 - math.floor(math.log10(sizes.min())))
        exact = (d for d in range(most) if np.allclose(finite.round(d), finite, rtol=1e-12, atol=0))
        decimals = next(exact, most)
    return ["NaN" if math.isnan(value) else f"{value:.{decimals}f}" for value in values]
