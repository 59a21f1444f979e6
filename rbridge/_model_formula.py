"""A model's formula in R. R expands it and makes the model matrix; its coefficients then get our names."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rbridge import _code
from rbridge._conventions import Convention
from rbridge._formulas import UntranslatableError, translated
from rbridge._script import Script, r_factor
from rbridge._session import call, session
from rbridge._spelling import loosely, plain_term
from surveymiss._core.columns import Factor, to_numbers
from surveymiss._core.formulas import Terms, factor_syntax, level_codes, term_factors, variables_of
from surveymiss._core.quantities import Quantity
from surveymiss._core.types import BoolArray, FloatArray


@dataclass(frozen=True)
class _Handed:
    """A factor that R has no function for. Its columns are computed here."""

    terms: Terms
    symbols: list[str] = field(default_factory=list)

    def matrix(self, frame: pd.DataFrame) -> FloatArray:
        return self.terms.matrix(frame)[:, 1:]


class ModelFormula:
    """`text` is the right side in R. `used` marks the rows that we would fit."""

    def __init__(self, script: Script, right_side: str, used: BoolArray, *, in_our_coding: bool = False) -> None:
        from formulaic.parser.algos import tokenize

        self._script, self._right_side, self._used, self._in_our_coding = script, right_side, used, in_our_coding
        self.variables = list(variables_of(right_side))
        self._ours_by_rs: dict[str, str] = {}
        self._handed: dict[str, _Handed] = {}
        pieces = []
        for token in tokenize(right_side):
            kind, text = token.kind.value, token.token
            if kind in ("name", "python"):
                pieces.append(self._factor(term_factors(f"`{text}`" if kind == "name" else f"{{{text}}}")[-1][0]))
            elif re.fullmatch(r"[-+*/:^()\d]+|%in%", text):
                pieces.append({"**": "^"}.get(text, text if text in ":^()" or text.isdigit() else f" {text} "))
            else:
                raise UntranslatableError(f"The formula's {text!r} has no translation to R.")
        self.text = "".join(pieces).strip() or "1"
        is_ordered = (self._is_ordered(name) for name in self.variables)
        if not in_our_coding and any(is_ordered) and script.follows(Convention.ORDERED_TERMS):
            script.run('options(contrasts = c("contr.treatment", "contr.treatment"))')

    def _is_ordered(self, name: str) -> bool:
        table = self._script.columns.table
        return table.kind(name) == "category" and bool(table.column(name).cat.ordered)

    def frame(self, names: Sequence[str]) -> pd.DataFrame:
        return self._script.columns.table.to_pandas(names)[self._used].reset_index(drop=True)

    def _factor(self, factor: Any) -> str:
        script, (tree, quoted) = self._script, factor_syntax(factor)
        try:
            text = translated(factor, script.column)
        except UntranslatableError:
            return self._hand_over(factor.expr)
        name = quoted.get(tree.id, tree.id) if isinstance(tree, ast.Name) else None
        if self._in_our_coding and (text.startswith("factor(") or (name and script.columns.is_factor(name))):
            text = f"factor({text}, ordered = FALSE)" if any(map(self._is_ordered, self.variables)) else text
            text = text if text.startswith("factor(") else f"factor({text})"
        is_boolean = script.columns.table.kind(name) == "boolean" if name else _is_condition(tree)
        if is_boolean and (self._in_our_coding or script.follows(Convention.BOOLEAN_TERMS)):
            text = f"as.numeric({text})"
        self._ours_by_rs[text] = factor.expr
        return text

    def _hand_over(self, expression: str) -> str:
        if expression not in self._handed:
            frame = self.frame(variables_of(f"{{{expression}}}"))
            handed = self._handed[expression] = _Handed(Terms.learn(f"{{{expression}}}", frame))
            handed.symbols.extend(self._script.new_column("term", self.spread(x)) for x in handed.matrix(frame).T)
            self._script.from_python.append(f"the columns of the term {expression}, which R has no function for")
        symbols = self._handed[expression].symbols
        text = symbols[0] if len(symbols) == 1 else _code.call("cbind", *symbols)
        self._ours_by_rs[text] = expression
        return text

    def spread(self, values: FloatArray) -> FloatArray:
        """The values of the used rows, on all the rows."""
        whole = np.full(len(self._used), np.nan)
        whole[self._used] = values
        return whole

    @cached_property
    def our_terms(self) -> Terms:
        return Terms.learn(self._right_side, self.frame(self.variables))

    def sole_term(self, column: str) -> str | None:
        """R's term for a column that enters the model once, alone, as itself or as a category."""
        terms = [factors for factors in term_factors(self._right_side) if any(column in _reads(f) for f in factors)]
        if len(terms) != 1 or len(terms[0]) != 1:
            return None
        symbol = self._script.columns.symbol(column)
        texts = [text for text, ours in self._ours_by_rs.items() if ours == terms[0][0].expr]
        return texts[0] if texts[0] in (symbol, f"factor({symbol})") else None

    def spelled(self, coefficients: Sequence[str], terms: Sequence[str]) -> list[str]:
        """R's names as ours. One that we do not have keeps R's spelling, with the user's names for the columns."""
        ours: dict[str, list[str]] = {}
        for name in self.our_terms.names:
            ours.setdefault(plain_term(name), []).append(name)
        loose = {loosely(plain): names for plain, names in ours.items()}
        found: dict[tuple[str, str], str] = {}
        for pair in dict.fromkeys(zip(coefficients, terms, strict=True)):
            name = self._with_our_factors(*pair)
            candidates = ours.get(plain_term(name)) or loose.get(loosely(plain_term(name)))
            found[pair] = candidates.pop(0) if candidates else name
        return [found[pair] for pair in zip(coefficients, terms, strict=True)]

    @cached_property
    def _ours_by_label(self) -> dict[str, str]:
        """By each factor's text as R writes it back."""
        labels = self._script.value(f"vapply(expression({', '.join(self._ours_by_rs)}), deparse1, '')")
        return dict(zip(labels, self._ours_by_rs.values(), strict=True))

    def _with_our_factors(self, coefficient: str, term: str) -> str:
        if term in ("", "1"):
            return coefficient.replace("(Intercept)", "Intercept")
        # Strings in the formula have their colons escaped, but R writes them back plainly.
        labels = re.findall("|".join(map(re.escape, sorted(self._ours_by_label, key=len, reverse=True))), term)
        found = re.fullmatch(":".join(f"{re.escape(label)}(.*)" for label in labels), coefficient, re.DOTALL)
        if found is None:
            return coefficient
        parts = []
        for label, suffix in zip(labels, found.groups(), strict=True):
            ours = self._ours_by_label[label]
            if handed := self._handed.get(ours):
                parts.append(handed.terms.names[1 + (handed.symbols.index(suffix) if suffix else 0)])
            else:
                parts.append(f"{ours}[{suffix}]" if suffix else ours)
        return ":".join(parts)

    def new_data(self, frame: pd.DataFrame, names: Sequence[str]) -> dict[str, Any]:
        """The columns of R's data that stand for `names`, for other rows. `frame` has all that they are made from."""
        columns = {self._script.columns.symbol(name): self._like_the_data(frame[name], name) for name in names}
        for handed in self._handed.values():
            if set(handed.terms.variables) & set(names):
                columns |= dict(zip(handed.symbols, handed.matrix(frame).T, strict=True))
        return columns

    def is_handed(self, name: str) -> bool:
        return any(name in handed.terms.variables for handed in self._handed.values())

    def _like_the_data(self, column: pd.Series, name: str) -> Any:
        columns = self._script.columns
        if not columns.is_factor(name):
            values = to_numbers(column, name)
            return values == 1 if columns.table.kind(name) == "boolean" else values
        levels = columns.table.factor(name).levels
        return r_factor(Factor(level_codes(column, levels.tolist(), name), levels), self._is_ordered(name))


def _reads(factor: Any) -> tuple[str, ...]:
    return (factor.expr,) if factor.eval_method.value == "lookup" else variables_of(f"{{{factor.expr}}}")


def _is_condition(node: ast.expr) -> bool:
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[argument]):
            return _is_condition(argument)
        case ast.Compare() | ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Invert()):
            return True
    return False


def quantity_in_r(quantity: Quantity, script: Script, model: ModelFormula) -> str:
    """An outcome or an offset."""
    if quantity.variables == (quantity.text,):
        return script.numeric(quantity.text)
    values = quantity.values(model.frame(quantity.variables))
    try:
        return translated(term_factors(quantity.text)[-1][0], script.column)
    except UntranslatableError:
        script.from_python.append(f"the values of {quantity.text}, which R has no function for")
        return script.new_column("values", model.spread(values))


def r_frame(columns: dict[str, Any]) -> Any:
    with session():
        return call("scripts", "as_frame", columns=columns)
