"""Formulas, through formulaic, as model matrices that mean the same on every frame they meet."""

import ast
import contextlib
import functools
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core import limits
from surveymiss._core.columns import kind_of, refuse_measurements_as_text, to_factor, to_numbers
from surveymiss._core.errors import DataError
from surveymiss._core.precision import at_stored_precision
from surveymiss._core.types import FloatArray, IntArray

Levels = Mapping[str, Sequence[Any]]


def split_formula(formula: str) -> tuple[str | None, str]:
    """The text on each side of the tilde; the left is None if it is empty."""
    if not isinstance(formula, str):
        raise DataError(f"A formula is text, such as 'y ~ age + C(region)', not {type(formula).__name__}.")
    masked = re.sub(r"`[^`]*`", lambda match: "_" * len(match.group()), formula)
    # A tilde within brackets is Python's "not".
    depths = np.cumsum([(letter in "({") - (letter in ")}") for letter in masked])
    tilde = next((i for i, letter in enumerate(masked) if letter == "~" and depths[i] <= 0), -1)
    return (formula[:tilde].strip() or None if tilde >= 0 else None), formula[tilde + 1 :].strip()


@functools.lru_cache(maxsize=256)
def _parse(right_side: str) -> Any:
    import formulaic

    if re.search(r"(^|[-+\s])\.($|[-+\s])", re.sub(r"`[^`]*`", "_", right_side)):
        raise DataError("A formula cannot use '.' for all the other columns. Name them.")
    try:
        parsed = formulaic.Formula(_shield_column_one(right_side))
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise DataError(f"The formula {right_side!r} cannot be read: {reason}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise DataError(f"The formula {right_side!r} must be one sum of terms, with no '|' or second '~'.")
    return parsed


def _shield_column_one(right_side: str) -> str:
    """formulaic takes a bare `1` for the intercept, backticks or not. Inside a call it is a column."""
    pieces, depth = re.split(r"(`[^`]*`)", right_side), 0
    for index, piece in enumerate(pieces):
        if piece == "`1`" and depth == 0:
            pieces[index] = "I(`1`)"
        elif not piece.startswith("`"):
            for opening, _ in re.findall(r"(\w\(|\{)|([)}])", piece):
                depth = depth + 1 if opening else max(depth - 1, 0)
    return "".join(pieces)


def term_factors(right_side: str) -> list[list[Any]]:
    """Each term's factors. The intercept has none."""
    return [[f for f in term.factors if f.eval_method.value != "literal"] for term in _parse(right_side)]


def _factors(right_side: str) -> list[Any]:
    return list({factor.expr: factor for factors in term_factors(right_side) for factor in factors}.values())


def factor_syntax(factor: Any) -> tuple[ast.expr, dict[str, str]]:
    """A factor as a Python expression, and the columns that stand behind the aliases in it."""
    text = f"`{factor.expr}`" if factor.eval_method.value == "lookup" else factor.expr
    quoted = {f"_quoted_{i}": name for i, name in enumerate(re.findall(r"`([^`]*)`", text))}
    aliases = iter(quoted)
    return ast.parse(re.sub(r"`[^`]*`", lambda _: next(aliases), text).strip(), mode="eval").body, quoted


def _factor_variables(factor: Any) -> list[str]:
    tree, quoted = factor_syntax(factor)
    # A name is the language's by its place, never by its spelling, so that any name can be a column's.
    language: set[ast.AST] = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("np", "contr"):
            language.add(node.value)
        elif isinstance(node, ast.Call):
            language.add(node.func)
            if ast.unparse(node.func) == "C":
                contrasts = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
                language.update(part for argument in contrasts for part in ast.walk(argument))
    names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in language]
    return [quoted.get(name, name) for name in names]


@functools.lru_cache(maxsize=256)
def variables_of(right_side: str) -> tuple[str, ...]:
    """The columns that a formula reads, in order."""
    return tuple(dict.fromkeys(name for f in _factors(right_side) for name in _factor_variables(f)))


def restricted_to(right_side: str, columns: set[str]) -> str:
    """The formula with an intercept, and with only the terms that read nothing but `columns`."""
    kept = [
        ":".join(f"`{f.expr}`" if f.eval_method.value == "lookup" else f"{{{f.expr}}}" for f in factors)
        for factors in term_factors(right_side)
        if factors and all(set(_factor_variables(factor)) <= columns for factor in factors)
    ]
    return " + ".join(["1", *kept])


def _is_declaration(factor: Any) -> bool:
    return bool(re.fullmatch(r"C\(\s*(`[^`]*`|\w+)\s*(,.*)?\)", factor.expr))


def declared_categorical(right_side: str) -> frozenset[str]:
    """The columns that a formula wraps in C(), as they are."""
    return frozenset(_factor_variables(factor)[0] for factor in _factors(right_side) if _is_declaration(factor))


def _also_numbers(right_side: str, levels: Levels, frame: pd.DataFrame) -> frozenset[str]:
    """The numeric columns that are categories inside C(), and numbers elsewhere, as k is in C(k) + k:x."""
    bare = {
        name for factor in _factors(right_side) if not _is_declaration(factor) for name in _factor_variables(factor)
    }
    return frozenset(name for name in bare & levels.keys() if kind_of(frame[name]) in ("number", "boolean"))


@functools.lru_cache(maxsize=256)
def _conditions(right_side: str) -> frozenset[str]:
    """The columns that are joined by & or |, or negated by ~, and that are in no sum, where True + True is True."""
    logical: set[str] = set()
    arithmetic: set[str] = set()
    for factor in _factors(right_side):
        tree, quoted = factor_syntax(factor)
        for node in ast.walk(tree):
            if isinstance(node, ast.Compare) and any(map(_is_logical, [node.left, *node.comparators])):
                raise DataError(f"In {factor.expr!r}, &, | and ~ come before the comparison. Write (x > 1) & (y < 2).")
            if isinstance(node, ast.BinOp | ast.UnaryOp):
                operands = {quoted.get(o.id, o.id) for o in ast.iter_child_nodes(node) if isinstance(o, ast.Name)}
                (logical if _is_logical(node) else arithmetic).update(operands)
    return frozenset(logical - arithmetic)


@functools.lru_cache(maxsize=256)
def _thresholds(right_side: str) -> dict[str, list[float]]:
    """For each column that is compared with some decimals, those."""
    found: dict[str, list[float]] = {}
    for factor in _factors(right_side):
        tree, quoted = factor_syntax(factor)
        for comparison in (node for node in ast.walk(tree) if isinstance(node, ast.Compare)):
            sides, typed = [comparison.left, *comparison.comparators], []
            for side in sides:
                with contextlib.suppress(ValueError):
                    typed.append(ast.literal_eval(side))
            for name in (side.id for side in sides if isinstance(side, ast.Name)):
                found.setdefault(quoted.get(name, name), []).extend(each for each in typed if isinstance(each, float))
    return found


def _is_logical(node: ast.AST) -> bool:
    return isinstance(getattr(node, "op", None), ast.BitAnd | ast.BitOr | ast.Invert)


def is_plain(right_side: str) -> bool:
    """Whether a formula holds only columns and C(column), so that nothing but levels is learnt from data."""
    wrapped = re.compile(r"C\(\s*(`[^`]*`|\w+)\s*\)")
    return all(f.eval_method.value == "lookup" or wrapped.fullmatch(f.expr) for f in _factors(right_side))


@functools.cache
def _context() -> dict[str, Any]:
    from formulaic.transforms import basis_spline, stateful_transform

    def bs(x: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        # As in R, a spline continues past its boundary knots: two samples never share one range.
        return basis_spline(x, *args, _state=_state, **{"extrapolation": "extend", **options})

    return {"bs": stateful_transform(bs), "sqrt": np.sqrt, "abs": np.abs, "log1p": np.log1p}


@dataclass(frozen=True)
class Terms:
    """The right side of a formula, with its category levels and spline knots fixed.

    Attributes
    ----------
    names : the columns of the model matrix.
    levels : for each column that is read as categories, its levels.
    sources : for each column of the model matrix, the columns of the data that it reads.
    """

    text: str
    variables: tuple[str, ...]
    levels: dict[str, tuple[Any, ...]]
    names: tuple[str, ...]
    has_intercept: bool
    sources: tuple[tuple[str, ...], ...]
    _spec: Any
    _numbers: frozenset[str] = frozenset()

    @classmethod
    def learn(cls, right_side: str, frame: pd.DataFrame) -> "Terms":
        """Fix levels and knots from `frame`, which has the formula's variables and no missing values."""
        variables, declared = variables_of(right_side), declared_categorical(right_side)
        levels = {}
        for name in variables:
            if name not in declared:
                refuse_measurements_as_text(frame[name], name)
            if name in declared or kind_of(frame[name]) in ("text", "category"):
                levels[name] = tuple(_whole(level) for level in to_factor(frame[name]).levels.tolist())
        _check_width(right_side, levels)
        _conditions(right_side)  # which refuses a condition that lacks its brackets
        _refuse_hidden_functions(right_side, variables)
        terms = list(_parse(right_side))
        has_intercept = any(str(term) == "1" for term in terms)
        factors = term_factors(right_side)
        is_additive = is_plain(right_side) and [len(own) for own in factors if own] == [1] * len(variables)
        if is_additive and (has_intercept or not levels):
            names = ["Intercept"] * has_intercept
            sources: list[tuple[str, ...]] = [()] * has_intercept
            for name, (factor,) in zip(variables, filter(None, factors), strict=True):
                own = [f"{factor.expr}[T.{level}]" for level in levels[name][1:]] if name in levels else [name]
                names += own
                sources += [(name,)] * len(own)
            return cls(right_side, variables, levels, tuple(names), has_intercept, tuple(sources), None)
        numbers = _also_numbers(right_side, levels, frame)
        prepared, dual = _prepared(frame, right_side, levels, numbers), {name: levels[name] for name in numbers}
        spec = _materialize(_parse(right_side), prepared, right_side, dual).model_spec
        limits.check_limit("Model columns", len(spec.column_names), limits.MODEL_COLUMNS, "Use fewer terms.")
        if any(factor.eval_method.value == "python" for own in factors for factor in own):
            _refuse_statistics(spec, prepared, right_side, dual)
        sources = [
            tuple(name for f in row.term.factors if f.eval_method.value != "literal" for name in _factor_variables(f))
            for row in spec.structure
            for _ in row.columns
        ]
        return cls(
            right_side, variables, levels, tuple(spec.column_names), has_intercept, tuple(sources), spec, numbers
        )

    def matrix(self, frame: pd.DataFrame, shift: FloatArray | None = None) -> FloatArray:
        """The model matrix less `shift`, in column-major order. An unknown level is an error."""
        matrix = np.empty((len(frame), len(self.names)), order="F")
        columns: list[Any]
        if self._spec is None:
            # Plain columns need none of formulaic's copies.
            columns = [1.0] * self.has_intercept
            for name in self.variables:
                columns += self._main_effect(frame, name)
        else:
            prepared = _prepared(frame, self.text, self.levels, self._numbers)
            dual = {name: self.levels[name] for name in self._numbers}
            columns = list(np.asarray(_materialize(self._spec, prepared, self.text, dual)).T)
        for index, column in enumerate(columns):
            np.subtract(column, 0.0 if shift is None else shift[index], out=matrix[:, index])
            if not np.isfinite(matrix[:, index].sum()):
                count = np.count_nonzero(~np.isfinite(matrix[:, index]))
                raise DataError(
                    f"The term {self.names[index]!r} is infinite or undefined in {count:,} of {len(frame):,} "
                    "rows, as a logarithm of zero would be. Correct the values, or change the formula."
                )
        return matrix

    def _main_effect(self, frame: pd.DataFrame, name: str) -> list[Any]:
        if name not in self.levels:
            return [to_numbers(frame[name], name)]
        codes = level_codes(frame[name], self.levels[name], name)
        return [codes == code for code in range(1, len(self.levels[name]))]


def _refuse_hidden_functions(right_side: str, variables: Sequence[str]) -> None:
    """A column's name always wins, so a formula cannot also call a function of that name."""
    for factor in _factors(right_side):
        for node in ast.walk(factor_syntax(factor)[0]):
            name = re.sub(r"^(np|contr)\..*", r"\1", ast.unparse(node.func)) if isinstance(node, ast.Call) else None
            if name in variables:
                raise DataError(f"The formula uses {name!r} both as a column and as a function. Rename the column.")


def _refuse_statistics(spec: Any, frame: pd.DataFrame, text: str, dual: Levels) -> None:
    """A term such as I(x - x.mean()) would mean something else in each sample, and in each batch."""
    frame = frame.iloc[:: max(1, len(frame) // 500)].reset_index(drop=True)
    together = np.asarray(_materialize(spec, frame, text, dual), dtype=float)
    numbers = frame.select_dtypes("number").rank().sum(axis=1).to_numpy()
    for rows in np.array_split(np.argsort(numbers), min(2, len(frame))):
        apart = np.asarray(_materialize(spec, frame.take(rows).reset_index(drop=True), text, dual), dtype=float)
        differs = ~np.isclose(apart, together[rows], equal_nan=True).all(axis=0)
        if differs.any():
            raise DataError(
                f"The term {spec.column_names[differs.argmax()]!r} depends on the other rows, so it would mean "
                "something else in each sample. Use center() or scale(), or type the statistic's value."
            )


def _whole(level: Any) -> Any:
    """Code 4 is the same level, with the same name, whether its column holds integers or floats."""
    return int(level) if isinstance(level, float) and level.is_integer() else level


def _basis_size(factor: Any) -> int:
    """The columns that a spline or a polynomial asks for, read from its call so that no memory is taken first."""
    tree, _ = factor_syntax(factor)
    if not (isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("bs", "cr", "cs", "cc", "poly")):
        return 1
    sizes = [*tree.args[1:2], *(keyword.value for keyword in tree.keywords if keyword.arg in ("df", "degree"))]
    numbers = [size.value for size in sizes if isinstance(size, ast.Constant) and isinstance(size.value, int)]
    return max(numbers, default=1)


def _check_width(right_side: str, levels: dict[str, tuple[Any, ...]]) -> None:
    width = 0
    for factors in term_factors(right_side):
        bare = [f for f in factors if f.eval_method.value == "lookup" or f.expr.startswith("C(")]
        sizes = [len(levels.get(name, (0,))) for factor in bare for name in _factor_variables(factor)]
        width += int(np.prod([*sizes, *map(_basis_size, factors)], dtype=object))
    widest = max(levels, key=lambda name: len(levels[name]), default=None)
    remedy = f"Column {widest!r} has the most levels: merge some, or use it as a number."
    limits.check_limit("Model columns", width, limits.MODEL_COLUMNS, remedy if widest else "Use fewer terms.")


def level_codes(column: pd.Series, levels: Sequence[Any], name: str) -> IntArray:
    """Each value's position among `levels`, and -1 where it is missing. An unknown level is an error."""
    factor = to_factor(column)
    position = {level: code for code, level in enumerate(levels)}
    unknown = [level for level in factor.levels.tolist() if level not in position]
    if unknown:
        raise DataError(f"Column {name!r} has the level {unknown[0]!r}, which the model was not fitted on.")
    return np.asarray(np.array([position[level] for level in factor.levels.tolist()] + [-1])[factor.codes])


def _prepared(frame: pd.DataFrame, text: str, levels: Levels, numbers: frozenset[str]) -> pd.DataFrame:
    """Floats and fixed categories, so that neither storage types nor batches change the matrix."""
    columns: dict[str, Any] = {}
    for name in variables_of(text):
        if name in levels and name not in numbers:
            columns[name] = _categories(frame[name], levels[name], name)
            continue
        values = to_numbers(frame[name], name)
        if thresholds := _thresholds(text).get(name):
            # In single precision 5.7 is 5.6999998, and would fail I(x >= 5.7).
            for typed, stored in zip(thresholds, at_stored_precision(np.array(thresholds), values), strict=True):
                values = np.where(values == stored, typed, values)
        is_condition = name in _conditions(text) and np.isin(values, (0, 1)).all()
        columns[name] = values == 1 if is_condition else values
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def _categories(column: pd.Series, levels: Sequence[Any], name: str) -> pd.Categorical:
    return pd.Categorical.from_codes(level_codes(column, levels, name), categories=pd.Index(levels, dtype=object))


def _materialize(source: Any, frame: pd.DataFrame, text: str, dual: Levels) -> Any:
    """`dual` has the levels of the columns that are held as numbers, and that C() must make categories."""
    import formulaic

    def declare(data: Any, *arguments: Any, **options: Any) -> Any:
        name = getattr(data, "name", "")
        if name in dual and data.equals(frame[name]):
            data = pd.Series(_categories(data, dual[name], name), name=name)
        return formulaic.transforms.C(data, *arguments, **options)

    context = _context() | ({"C": declare} if dual else {})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        # formulaic only warns of a level that it has not seen, and gives it the baseline's prediction.
        warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
        try:
            return source.get_model_matrix(frame, context=context, output="numpy", na_action="ignore")
        except formulaic.errors.DataMismatchWarning as error:
            raise DataError(
                f"A category made in {text!r} was not there when the model was fitted "
                f"({str(error).split('.')[0]}). Make it a column of the data, and merge rare levels."
            ) from error
        except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
            raise DataError(f"The formula {text!r} cannot be evaluated: {error}{_from_r(text)}") from error


def _from_r(text: str) -> str:
    habits = {
        r"factor\(": "R's factor(x) is C(x) here.",
        r"\^": "R's x^2 is x**2 here.",
        "TRUE": "R's TRUE is True here.",
        r"\bns\(": "For R's ns(x, 3), a natural spline, write cr(x, df=3, constraints='center').",
        "[&|~]": "The operators &, | and ~ take conditions, as in I((x == 1) & (y > 2)).",
    }
    return "".join(f" {advice}" for habit, advice in habits.items() if re.search(habit, text))
