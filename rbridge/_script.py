"""An R script that runs as it is written, so that what a reviewer reads is what gave the twin's numbers."""

import copy
import re
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from rbridge import _code
from rbridge._conventions import Convention, Rules
from rbridge._session import as_r, call, fields, numbers, session
from surveymiss._core.columns import Factor
from surveymiss._core.errors import quiet
from surveymiss._core.frames import Table
from surveymiss._core.types import FloatArray

# These say nothing about a weighted analysis, or come from asking for more digits than R's default.
_HARMLESS = re.compile(
    "zero weight not used|non-integer|Chi-squared approx|did not converge|NaNs produced|Recycling array|"
    "look like combined|not look like combined|collapsing to unique|Fewer observations than degrees|degf larger than"
)
_CITED = re.compile(
    r"\b(svy(?!design|repdesign)[a-z]+|oldsvyquantile|svrVar|regTermTest|withReplicates|MIcombine|D1|"
    r"cox\.zph|survfit|survdiff|coxph|cuminc|postStratify|rake|calibrate|trimWeights|predict|confint|pt)\b[(,)]"
)


class Columns:
    """A table's columns as R's vectors: numbers, logicals, and factors whose levels are in our order."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self._vectors: dict[str, Any] = {}

    def symbol(self, name: str) -> str:
        self.table.require(name)
        return _code.symbol(name, self.table.names.index(name))

    def is_factor(self, name: str) -> bool:
        return self.table.kind(name) not in ("number", "boolean")

    def as_doubles(self, name: str) -> FloatArray:
        """What R's as.double makes of the column."""
        return np.asarray(self.table.factor(name).codes + 1.0) if self.is_factor(name) else self.table.numbers(name)

    def vector(self, name: str) -> Any:
        if name not in self._vectors:
            self._vectors[name] = self._convert(name)
        return self._vectors[name]

    def _convert(self, name: str) -> Any:
        if self.is_factor(name):
            column = self.table.column(name)
            is_ordered = isinstance(column.dtype, pd.CategoricalDtype) and bool(column.cat.ordered)
            return r_factor(self.table.factor(name), is_ordered)
        values = self.table.numbers(name)
        with session():
            own = values == 1 if self.table.kind(name) == "boolean" else values
            return call("frames", "make_column", kind="plain", values=own, missing=np.isnan(values))


def r_factor(factor: Factor, is_ordered: bool = False) -> Any:
    with session():
        return call(
            "frames",
            "make_column",
            kind="ordered" if is_ordered else "factor",
            values=factor.codes.astype(np.int32) + 1,
            missing=factor.codes < 0,
            levels=np.array(r_levels(factor), dtype=object),
        )


def r_levels(factor: Factor) -> list[str]:
    return [str(level) for level in pd.Index(factor.levels)]


class Script:
    """Lines of R, the objects that they read, and the environment that they have left.

    `asked` has the conventions that would change the lines. `formulas` says which parts are our formulas written
    again, and `from_python` which were computed here and only handed to R.
    """

    def __init__(self, columns: Columns | None, rules: Rules, packages: Sequence[str] = ("survey",)) -> None:
        self._columns, self.rules, self.packages = columns, rules, tuple(packages)
        self.lines: list[str] = []
        self.snippets: dict[str, str] = {}
        self.inputs: dict[str, Any] = {}
        self.data: dict[str, Any] = {}
        self.renamed: dict[str, str] = {}
        self.asked: set[Convention] = set()
        self.formulas: list[str] = []
        self.from_python: list[str] = []
        self.remarks: list[str] = []
        self.has_only_estimates = False
        self._sent: set[str] = set()
        with session(*packages):
            self.environment = call("scripts", "start", packages=list(packages), rows=self.rows)

    @property
    def columns(self) -> Columns:
        assert self._columns is not None
        return self._columns

    @property
    def rows(self) -> int:
        return 0 if self._columns is None else len(self._columns.table)

    def fork(self) -> "Script":
        """A script that goes on from here, and leaves this one as it is."""
        other = copy.copy(self)
        vars(other).update({k: v.copy() for k, v in vars(self).items() if type(v) in (list, dict, set)})
        return other

    def follows(self, convention: Convention) -> bool:
        self.asked.add(convention)
        return convention in self.rules.followed

    def attach_survey(self) -> None:
        if "survey" not in self.packages:
            self.packages = (*self.packages, "survey")
            with session("survey"):
                self.environment = call("scripts", "attach_to", parent=self.environment, packages="survey")

    def keep_only_estimates(self, reason: str) -> None:
        """Say that R's variances are no twin of ours, so that they are neither shown nor compared."""
        self.has_only_estimates = True
        self.remarks.append(f"{reason}, so only the estimates are given.")

    def column(self, name: str) -> str:
        """The symbol of one of the user's columns."""
        symbol = self.columns.symbol(name)
        self.data.setdefault(symbol, self.columns.vector(name))
        if symbol != name:
            self.renamed[symbol] = name
        return symbol

    def numeric(self, name: str) -> str:
        """An expression for a column as numbers."""
        values, kind = self.columns.table.numbers(name), self.columns.table.kind(name)
        if kind == "boolean":
            return f"as.numeric({self.column(name)})"
        return self.column(name) if kind == "number" else self.new_column("numbers", values)

    def categories(self, name: str) -> tuple[str, Factor]:
        """A factor with every level that the column's type declares."""
        factor = self.columns.table.declared_factor(name)
        is_same = self.columns.is_factor(name) and len(factor.levels) == len(self.columns.table.factor(name).levels)
        if is_same:
            return self.column(name), factor
        return self.new_column(self.columns.symbol(name).lstrip(".") + "_levels", r_factor(factor)), factor

    def new_column(self, stem: str, values: Any) -> str:
        symbol = _unused(f".{stem}", self.data)
        with session():
            self.data[symbol] = as_r(values)
        return symbol

    def give(self, stem: str, value: Any) -> str:
        """The symbol of a new object among the script's data."""
        symbol = _unused(stem, self.inputs)
        with session():
            self.inputs[symbol] = as_r(value)
        return symbol

    def use(self, *snippets: str) -> None:
        """Define the functions of some files in r/snippets."""
        folder = resources.files("rbridge").joinpath("r/snippets")
        new = {
            name: folder.joinpath(f"{name}.R").read_text("utf-8").strip()
            for name in snippets
            if name not in self.snippets
        }
        if new:
            self.snippets |= new
            self._evaluate("\n".join(new.values()))

    def run(self, *lines: str) -> None:
        self._evaluate("\n".join(lines))
        self.lines += lines

    def record(self, lines: Sequence[str], **values: Any) -> None:
        """Add lines that have been run already, and what they left."""
        with session():
            self.environment = call(
                "scripts", "evaluate", parent=self.environment, code="NULL", inputs=values, columns=None
            )
        self.lines += lines

    def _evaluate(self, code: str) -> None:
        inputs, columns = ({k: v for k, v in own.items() if k not in self._sent} for own in (self.inputs, self.data))
        with session(), quiet() as warned:
            self.environment = call(
                "scripts",
                "evaluate",
                parent=self.environment,
                code=code,
                inputs=inputs or None,
                columns=columns or None,
            )
        self._sent.update(inputs, columns)
        self.remarks += [text for text in warned if not _HARMLESS.search(text) and text not in self.remarks]

    def value(self, code: str) -> Any:
        """Look at something, without adding to the script."""
        with session(), quiet():
            return call("scripts", "look", parent=self.environment, code=code)

    def numbers(self, code: str) -> FloatArray:
        with session():
            return np.asarray(numbers(self.value(code)))

    def result(self) -> dict[str, Any]:
        """The columns of the data frame `result`: text as lists, and the rest as floats. A factor gives its codes."""
        with session() as robjects:
            found = fields(self.value("as.list(result)"))
            return {k: list(v) if isinstance(v, robjects.StrVector) else numbers(v) for k, v in found.items()}

    def all_inputs(self) -> dict[str, Any]:
        """What the lines read, inside a `session`."""
        inputs = dict(self.inputs)
        if self.data:
            inputs["data"] = call("scripts", "as_frame", columns=self.data)
        if self.renamed:
            inputs["column_names"] = call(
                "scripts", "as_frame", columns={"alias": [*self.renamed], "name": [*self.renamed.values()]}
            )
        return inputs | ({"from_python": self.from_python} if self.from_python else {})

    @property
    def functions(self) -> list[str]:
        """Those of R's functions that do the statistics."""
        code = re.sub(r"#.*", "", "\n".join([*self.lines, *self.snippets.values()]))
        found = dict.fromkeys(_CITED.findall(code))
        # Some snippets have a branch for replicates.
        return [name for name in found if name != "withReplicates" or "repdesign(" in code]


def _unused(stem: str, taken: Any) -> str:
    return next(name for k in range(1, len(taken) + 2) if (name := f"{stem}{k if k > 1 else ''}") not in taken)
