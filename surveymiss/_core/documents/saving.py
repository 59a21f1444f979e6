"""The door: a path and a user's options in, and a file out."""

import importlib.util
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from surveymiss._core.documents import markup, spreadsheets, word
from surveymiss._core.documents.page import Page, Style
from surveymiss._core.errors import DataError, listed
from surveymiss._core.options import check_count

# Each takes a page, and the file's contents if the page is to follow them.
_WRITERS: dict[str, Callable[[Page, bytes | None], bytes]] = {
    ".docx": word.document,
    ".xlsx": spreadsheets.workbook,
    ".tex": markup.latex,
    ".html": markup.hypertext,
    ".md": markup.markdown,
    ".csv": spreadsheets.comma_separated,
}
_SPREADSHEETS = (".xlsx", ".csv")
_LIBRARIES = {".docx": "docx", ".xlsx": "xlsxwriter"}


def checked_labels(labels: Mapping[str, str] | None) -> dict[str, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping) or not all(isinstance(words, str) for words in labels.values()):
        raise DataError("labels= takes a mapping from columns' names to text, as in {'bmi': 'Body mass index'}.")
    return dict(labels)


def save(
    lay_out: Callable[[Style], Page],
    path: str | os.PathLike[str],
    title: str | None,
    labels: Mapping[str, str] | None,
    digits: int | None,
    append: bool,
) -> None:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"save takes the path of a file, not {type(path).__name__}.")
    file = Path(path).expanduser()
    suffix = file.suffix.lower()
    if suffix not in _WRITERS:
        raise DataError(f"The name {file.name!r} must end in one of {listed(_WRITERS, 6)}, which says the format.")
    if not file.parent.is_dir():
        raise DataError(f"There is no folder {str(file.parent)!r} to save in. Make it first.")
    if append and suffix in _SPREADSHEETS:
        raise DataError(f"A {suffix} file holds one table, so append=True cannot add to it. Give each its own file.")
    if suffix in _LIBRARIES and importlib.util.find_spec(_LIBRARIES[suffix]) is None:
        raise ImportError(f"Saving a {suffix} file needs an extra: pip install 'surveymiss[documents]'.")
    places = None if digits is None else check_count("digits", digits, 0)
    page = lay_out(Style(places, checked_labels(labels), suffix in _SPREADSHEETS))
    if title is not None:
        # Our own title says how the figures were found, which a reader still needs.
        page = replace(page, title=str(title), remarks=[f"{page.title.rstrip('.')}.", *page.remarks])
    # The whole file is made first, so that a failure leaves an earlier one as it was.
    contents = _WRITERS[suffix](page.showable(), file.read_bytes() if append and file.exists() else None)
    file.write_bytes(contents)
