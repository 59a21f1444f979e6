"""R's rds and rda files. rdata parses them, and each column's class is then read as it is for a running R."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core import times
from surveymiss._core.errors import DataError
from surveymiss._core.labels import Variable
from surveymiss._core.r_vectors import r_variable
from surveymiss.io._formats import require_signature
from surveymiss.io._options import ReadingOptions
from surveymiss.io._source import SourceFile, choose_table, extra, reading_column
from surveymiss.io._typed.r_strings import UTF8, RawStrings, parse

_ATTRIBUTES = ("class", "levels", "units", "tzone", "dim", "na_values", "na_range")


def read_r(source: SourceFile, kind: str, options: ReadingOptions) -> dict[str, Variable]:
    parsed = _parse(source, kind)
    native = None if parsed.extra.encoding in ("ANSI_X3.4-1968", "US-ASCII") else parsed.extra.encoding
    file = _File(source, options.encoding or native)
    objects = list(_pairs(parsed.object)) if kind == "rda" else [("", parsed.object)]
    if kind == "rds" and parsed.object.info.type.name == "VEC" and not file.attribute(parsed.object, "class"):
        objects = list(zip(file.names(parsed.object), parsed.object.value, strict=True))
    frames = [(name, value) for name, value in objects if "data.frame" in file.attribute(value, "class")]
    if not frames:
        raise DataError(f"{source.name!r} holds no data frame. In R, save as.data.frame() of the object.")
    _, frame = frames[choose_table([name for name, _ in frames], options.table, source)]
    names, columns = file.names(frame), list(frame.value)
    row_names = _attributes(frame).get("row.names")
    if row_names is not None and row_names.info.type.name == "STR":
        is_counting = all(name is None or name.isdigit() for name in file.strings(row_names))
        if not is_counting and "row_names" not in names:
            names, columns = ["row_names", *names], [row_names, *columns]
    by_name, variables = dict(zip(names, columns, strict=True)), {}
    for name in options.selection.among(names, source):
        node = by_name[name]
        with reading_column(name, source), np.errstate(invalid="ignore"):
            variables[name] = Variable(pd.Series(file.strings(node))) if node is row_names else file.variable(node)
        variables[name] = replace(variables[name], title=file.title(node))
    if len({len(variable.values) for variable in variables.values()}) > 1:
        raise source.damaged("its columns differ in length")
    return variables


def _parse(source: SourceFile, kind: str) -> Any:
    parser = extra("rdata", "Reading R's files").parser
    require_signature(source, kind)
    shorthands = dict(parser.DEFAULT_ALTREP_MAP)
    shorthands |= {b"wrap_list": shorthands[b"wrap_real"], b"compact_intseq": _sequence, b"deferred_string": _numerals}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the file's name, and of parts that are no data
            return parse(parser, source.path.read_bytes(), shorthands)
    except MemoryError:
        raise
    except Exception as error:  # rdata checks little, so a file that is cut short can raise anything
        if isinstance(error, NotImplementedError | KeyError | RecursionError) or "RObjectType" in str(error):
            raise DataError(
                f"{source.name!r} holds something that the library rdata cannot read ({error}). In R, save the data "
                "frame alone, without raw vectors, with saveRDS(version = 2)."
            ) from error
        raise source.damaged("it ends too soon, or goes on after its end") from error


def _sequence(state: Any) -> tuple[Any, Any]:
    """R's shorthand for a:b. rdata's own loses the end of a falling one."""
    count, start, step = state.value
    kind = type(state.info.type).INT
    return replace(state.info, type=kind), (start + step * np.arange(count)).astype(np.int32)


def _numerals(state: Any) -> tuple[Any, Any]:
    """R's shorthand for as.character() of numbers. rdata's own fails at NA, and writes 100000L as 1e+05."""
    numbers, penalty = state.value[0], int(state.value[1].value[0])
    texts: list[bytes | None] = []
    for number in np.ma.asarray(numbers.value).tolist():
        if number is None or np.isnan(number):
            texts.append(None)
            continue
        fixed = np.format_float_positional(number, 15, fractional=False, trim="-").replace("inf", "Inf")
        scientific = np.format_float_scientific(float(fixed), trim="-")
        is_fixed = isinstance(number, int) or len(fixed) <= len(scientific) + penalty
        texts.append((fixed if is_fixed else scientific).encode())
    info = replace(state.info, type=type(state.info.type).STR, attributes=False, tag=False)
    return info, [replace(numbers, info=replace(info, gp=UTF8), value=text) for text in texts]


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode(errors="replace"), node.value[0]
        node = node.value[1]


def _attributes(node: Any) -> dict[str, Any]:
    return dict(_pairs(node.attributes))


@dataclass(frozen=True)
class _File:
    source: SourceFile
    encoding: str | None

    def strings(self, node: Any) -> list[Any]:
        return list(self._texts(node).to_pylist())

    def _texts(self, node: Any) -> Any:
        return RawStrings.of(node.value).decoded(self.encoding, self.source)

    def bare(self, node: Any) -> pd.Series:
        kind = node.info.type.name
        if kind == "STR":
            return pd.Series(pd.StringDtype().__from_arrow__(self._texts(node)))
        if kind in ("INT", "LGL"):
            array = pd.arrays.IntegerArray if kind == "INT" else pd.arrays.BooleanArray
            return pd.Series(array(np.ma.getdata(node.value), np.ma.getmaskarray(node.value)))
        if kind in ("REAL", "CPLX"):
            return pd.Series(node.value)
        raise DataError(f"has R's type {kind}")

    def attribute(self, node: Any, name: str) -> list[Any]:
        found = _attributes(node).get(name)
        is_plain = found is not None and found.info.type.name in ("STR", "INT", "REAL")
        return list(self.bare(found)) if is_plain else []

    def title(self, node: Any) -> str:
        """The attribute "label", as haven and Hmisc set it."""
        return next((words for words in self.attribute(node, "label") if isinstance(words, str)), "")

    def names(self, node: Any) -> list[str]:
        names = self.attribute(node, "names") or [None] * len(node.value)
        return [name if isinstance(name, str) and name else f"unnamed_{index}" for index, name in enumerate(names)]

    def variable(self, node: Any) -> Variable:
        own = _attributes(node)
        attributes: dict[str, Any] = {name: self.attribute(node, name) for name in _ATTRIBUTES if name in own}
        if "POSIXlt" in attributes.get("class", ()):
            return Variable(self._from_calendar(node))
        if "data.frame" in attributes.get("class", ()) or np.prod(attributes.get("dim", [])[1:]) != 1:
            raise DataError("has several columns of its own")
        if node.info.type.name == "VEC":
            if attributes.get("class", ["list"])[-1] not in ("list", "AsIs") or "vctrs_rcrd" in attributes.get(
                "class", ()
            ):
                raise DataError(f"has R's class {attributes['class'][0]}")
            return Variable(pd.Series([self._element(each) for each in node.value], dtype=object))
        if "labels" in own and own["labels"].info.type.name in ("STR", "INT", "REAL"):
            attributes["labels"] = self.bare(own["labels"]).set_axis(self.names(own["labels"]))
        return r_variable(self.bare(node), attributes)

    def _element(self, node: Any) -> Any:
        """One cell of a list column."""
        return None if node.info.type.name == "NILVALUE" else self.variable(node).values.to_numpy()

    def _from_calendar(self, node: Any) -> pd.Series:
        """A POSIXlt is a list of calendar fields. Without a zone or offsets, it stays the time on the clock."""
        parts = {name: self.bare(part) for name, part in zip(self.names(node), node.value, strict=True)}
        at = {name: part.to_numpy(dtype=float, na_value=np.nan) for name, part in parts.items() if name != "zone"}
        days = times.month_starts(12 * (at["year"] - 70) + at["mon"]) + at["mday"] - 1
        seconds = days * times.DAY + 3600 * at["hour"] + 60 * at["min"] + at["sec"]
        offsets = at.get("gmtoff", np.nan)
        if not (np.isnan(offsets) & ~np.isnan(seconds)).any():
            return times.moments(seconds - offsets).dt.tz_localize("UTC")
        zone = next(iter(self.attribute(node, "tzone")), "")
        if not zone:
            return times.moments(seconds)
        try:
            local = times.moments(seconds).dt.tz_localize(zone, ambiguous=at["isdst"] > 0)
        except Exception as error:  # pytz and zoneinfo each have errors of their own
            raise DataError(f"has times that the zone {zone!r} does not place") from error
        return local.dt.tz_convert("UTC")
