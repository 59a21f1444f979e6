"""A formula in lme4's notation: its outcome, its fixed terms and its random intercepts."""

import re
from dataclasses import dataclass

from surveymiss._core.errors import DataError
from surveymiss._core.formulas import split_formula, variables_of

_NAME = r"`[^`]+`|[^\W\d][\w.]*"


@dataclass(frozen=True)
class MixedFormula:
    """Each of `effects` is the columns whose combinations have an intercept of their own."""

    text: str
    outcome: str
    fixed: str
    effects: tuple[tuple[str, ...], ...]

    @classmethod
    def read(cls, text: str) -> "MixedFormula":
        outcome, right_side = split_formula(text)
        if outcome is None:
            raise DataError(f"The formula needs the outcome on its left, as in 'y ~ {right_side}'.")
        fixed = []
        effects: dict[frozenset[str], tuple[str, ...]] = {}
        for term in _split(right_side, "+"):
            sides = _split(term[1:-1], "|") if term.startswith("(") and term.endswith(")") else [term]
            if len(sides) > 1:
                effects |= {frozenset(columns): columns for columns in _effects(term, sides)}
            elif len(_split(term, "|")) > 1 or re.search(r"(^|[-*:/\s])\(\s*1\s*\|", term):
                raise DataError(
                    f"Write each random intercept as a term of its own, as in '+ (1 | state)', not {term!r}."
                )
            else:
                fixed.append(term)
        if not effects:
            raise DataError("method='multilevel' needs a random intercept, as in 'y ~ sex + (1 | state)'.")
        return cls(text, outcome, " + ".join(fixed) or "1", tuple(effects.values()))

    @property
    def grouping(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for effect in self.effects for name in effect))

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.grouping, *variables_of(self.fixed)]))

    @property
    def effect_names(self) -> list[str]:
        return [f"(1 | {':'.join(effect)})" for effect in self.effects]


def _split(text: str, separator: str) -> list[str]:
    """Split at a separator that is outside all brackets and backticks."""
    masked = re.sub(r"`[^`]*`", lambda match: "_" * len(match.group()), text)
    parts, start, depth = [], 0, 0
    for position, letter in enumerate(masked):
        depth += (letter in "([{") - (letter in ")]}")
        if letter == separator and depth == 0:
            parts.append(text[start:position].strip())
            start = position + 1
    return [*parts, text[start:].strip()]


def _effects(term: str, sides: list[str]) -> list[tuple[str, ...]]:
    """As in lme4, a/b stands for a and a:b."""
    if sides[0] != "1":
        raise DataError(
            f"{term} is a random slope, and only random intercepts can be fitted. Write (1 | {sides[-1]}). To let a "
            f"category's effect vary, add an interaction such as (1 | {sides[-1]}:sex)."
        )
    effects: list[tuple[str, ...]] = [()]
    for level in _split(sides[-1], "/"):
        names = _split(level, ":")
        if not all(re.fullmatch(_NAME, name) for name in names):
            raise DataError(f"In {term}, the bar must be followed by columns, as in state, state:age or region/state.")
        effects.append(tuple(dict.fromkeys([*effects[-1], *(name.strip("`") for name in names)])))
    return effects[1:]
