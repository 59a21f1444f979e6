"""A twin's script and data, as files for someone who has only R."""

import os
from pathlib import Path
from typing import Any

from rbridge._figures import figures_of
from rbridge._replay import Replayable
from rbridge._script import Script
from rbridge._session import call, session
from surveymiss import DataError

_FIRST_LINE = "# Written by surveymiss. Run it with: Rscript analysis.R"
# Rscript writes a space in its own path as ~+~.
_FIND_THE_DATA = """\
own_path <- gsub("~+~", " ", sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)), fixed = TRUE)
load(if (file.exists("data.RData")) "data.RData" else file.path(dirname(own_path), "data.RData"))"""


def script(theirs: Any, folder: str | os.PathLike[str]) -> Path:
    """Write the data and a plain R script that give a mirror's result, for a reviewer who has no Python.

    The script has the very lines that the mirror ran. The data have every row, but only the columns that those lines
    read. A column whose name is not a plain word goes by an alias, and labels are data or escaped strings.

    Parameters
    ----------
    theirs : Estimate or HypothesisTest
        A result from a `mirror`.
    folder : path
        It is made if need be, and gets ``analysis.R`` and ``data.RData``. Files of those names are replaced only if
        this function wrote them.

    Returns
    -------
    Path
        That of the script, which prints the data frame ``result``.

    See Also
    --------
    mirror, compare

    Examples
    --------
    >>> import rbridge, tempfile
    >>> from surveymiss import datasets, survey
    >>> design = survey.Design(datasets.api("cluster"), weights="pw", clusters="dnum", fpc="fpc")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     text = rbridge.script(rbridge.mirror(design).mean("api00", by="stype"), folder).read_text()
    >>> "svyby(~api00, ~stype, design, svymean)" in text
    True
    """
    if not isinstance(theirs, Replayable) or not hasattr(theirs, "keys"):
        raise DataError(f"script takes a mirror's result, as in mirror(design).mean('y'), not {type(theirs).__name__}.")
    if not isinstance(folder, str | os.PathLike) or Path(folder).is_file():
        raise DataError(f"script takes the path of a folder, which {folder!r} is not.")
    path, data = Path(folder) / "analysis.R", Path(folder) / "data.RData"
    is_ours = path.is_file() and path.read_bytes().startswith(_FIRST_LINE.encode())
    if not is_ours and (path.exists() or data.exists()):
        raise DataError(f"{str(folder)!r} has an analysis.R or a data.RData already. Choose another folder.")
    labels = _row_labels(theirs)
    path.parent.mkdir(parents=True, exist_ok=True)
    with session():
        call("scripts", "save_inputs", inputs=theirs._script.all_inputs() | labels, path=str(data))
    path.write_text(_text(theirs._script, bool(labels)), encoding="utf-8")
    return path


def _row_labels(twin: Any) -> dict[str, list[str]]:
    """What each row of R's result is, in our words."""
    if not twin.keys:
        return {}
    labels, figures = [""] * int(twin._script.numbers("nrow(result)")[0]), figures_of(twin)
    for row, place in enumerate(twin._layout.places):
        if place >= 0:
            labels[place] = figures.name(row)
    return {"row_labels": labels}


def _text(own: Script, has_labels: bool) -> str:
    heading = [_FIRST_LINE, *(f"library({package})" for package in own.packages), _FIND_THE_DATA]
    if own.renamed:
        heading.append("print(column_names) # of the columns that go by an alias here")
    if own.from_python:
        heading.append("# Some of the data were computed in Python:\nwriteLines(from_python)")
    shown = f"print({'cbind(row = row_labels, result)' if has_labels else 'result'}, digits = 12, row.names = FALSE)"
    parts = ["\n".join(heading), *own.snippets.values(), "\n".join(own.lines), shown]
    return "\n\n".join(parts) + "\n"
