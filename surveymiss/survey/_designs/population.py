"""A population that is known without sampling error: a register, counts of cells, or margins."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted, listed, refuse_rows, suggestion, warn
from surveymiss._core.formulas import Terms
from surveymiss._core.frames import Table, is_instance
from surveymiss._core.report import Immutable, frozen
from surveymiss._core.types import FloatArray, Frame
from surveymiss.survey._designs import margins as margin_tables


class Population(Immutable):
    """A census, a register or its cells, as the reference of `Design.balance` or `integrate`. It has no sampling error.

    Parameters
    ----------
    table : frame
        A row for each unit, or for each cell. Of a polars LazyFrame, only the columns that a fit uses are read.
    counts : str, optional
        The column with the number of units in each row. A cell may be split over several rows.

    Attributes
    ----------
    size : float
        The number of units.

    Examples
    --------
    >>> from surveymiss import datasets, survey
    >>> cells = datasets.api().value_counts(["stype", "awards"]).reset_index()
    >>> survey.Population(cells, counts="count")
    Population: 6,194 units in 6 rows
    """

    __module__ = "surveymiss.survey"

    def __init__(self, table: Frame, *, counts: str | None = None) -> None:
        is_lazy = is_instance(table, "polars", "LazyFrame")
        self._source = table if is_lazy else Table(table, "the population")
        self._names = tuple(table.collect_schema().names()) if is_lazy else self._source.names
        # These are the names that pandas, polars and R give to the counts of a table.
        if counts is None and (named := [name for name in self._names if name in ("count", "len", "Freq")]):
            warn(f"Each row is taken as one unit. If the rows are cells, pass counts={named[0]!r}; if not, drop it.")
        first = self._table(self._names[:1] if counts is None else [counts])
        first.require_rows()
        self._counts: FloatArray = frozen(np.ones(len(first)) if counts is None else _checked_counts(first, counts))
        self.size = float(self._counts.sum())

    # Margins fill a table whose columns are jointly right only within each of these sets.
    _margins: tuple[tuple[str, ...], ...] | None = None
    # Of these columns, the table has only the mean.
    _means: tuple[str, ...] = ()
    _remarks: tuple[str, ...] = ()
    # Shares and means do not say how many units there are.
    _has_size = True

    @classmethod
    def from_margins(
        cls,
        margins: Mapping[str | tuple[str, ...], Mapping[Any, float] | Frame] | None = None,
        *,
        means: Mapping[str, float] | None = None,
        size: float | None = None,
    ) -> "Population":
        """A population of which only some tables and means are known.

        Parameters
        ----------
        margins : mapping
            For each column, the count or the share of each level: a mapping, a Series, or a frame with that
            column and one of counts. A tuple of columns takes tuples of levels. Such a column is a category, even if
            its levels are numbers. Tables may be rounded, as for `Design.rake`.
        means : mapping, optional
            The mean of each numeric column.
        size : float, optional
            The number of units, where the margins sum to 1 or 100, or there are only means. Totals need it.

        Examples
        --------
        >>> from surveymiss import survey
        >>> survey.Population.from_margins({"stype": {"E": 4421, "H": 755, "M": 1018}}, means={"meals": 48.0})
        Population: 6,194 units; margins of stype; means of meals
        """
        margins, means = {} if margins is None else margins, {} if means is None else means
        if not (isinstance(margins, Mapping) and isinstance(means, Mapping) and (margins or means)):
            raise DataError("from_margins takes {'sex': {'f': 51, 'm': 49}, ...}, or means={'age': 47.5}, or both.")
        tables = margin_tables.read_margins(margins, may_repeat=True)
        for name, mean in means.items():
            if not (isinstance(mean, numbers.Real) and np.isfinite(float(mean))):
                raise DataError(f"The mean of {name!r} must be a number, not {mean!r}.")
            if any(name in table.names for table in tables):
                raise DataError(f"{name!r} has both a margin and a mean. The margin fixes the mean: give only that.")
        agreed = margin_tables.reconciled(tables)
        known = margin_tables.population_size(agreed, size)
        total = known or float(np.mean([table.total for table in tables] or 1))
        cells, shares = margin_tables.table_with(agreed.margins)
        name = "count" + "_" * max(map(len, [*cells, *means]))
        population = cls(pd.DataFrame({**cells, **means, name: total * shares}), counts=name)
        population._margins = tuple(table.names for table in tables)
        population._means = tuple(means)
        population._remarks = agreed.remarks
        population._has_size = known is not None
        return population

    @property
    def recipe(self) -> dict[str, Any]:
        """The rows and their counts, for `rbridge`. The contents may change between releases."""
        return {"data": self._table(self._known).native(), "counts": self._counts, "is_joint": self._margins is None}

    @property
    def _known(self) -> tuple[str, ...]:
        """The user's columns. Margins add one of counts."""
        return self._names if self._margins is None else self._names[:-1]

    def _table(self, columns: Sequence[str]) -> Table:
        known = self._known
        for name in columns:
            if name not in known:
                raise DataError(f"There is no column {name!r} in the population. {suggestion(name, known)}")
        if isinstance(self._source, Table):
            return self._source
        import polars as pl

        return Table(self._source.select(pl.selectors.by_name(*(columns or known[:1]))), "the population")

    def __repr__(self) -> str:
        if self._margins is None:
            return f"Population: {self.size:,.10g} units in {counted(len(self._counts), 'row')}"
        parts = [f"{self.size:,.10g} units" if self._has_size else "size unknown"]
        if self._margins:
            parts.append(f"margins of {', '.join(' by '.join(names) for names in self._margins)}")
        if self._means:
            parts.append(f"means of {', '.join(self._means)}")
        return f"Population: {'; '.join(parts)}"


def _checked_counts(table: Table, name: str) -> FloatArray:
    counts = table.numbers(name)
    refuse_rows(np.isnan(counts), name, "is missing", "Give 0 to an empty cell.")
    refuse_rows(counts < 0, name, "is negative", "Counts must be zero or more.")
    if not counts.any():
        raise DataError(f"Column {name!r} is zero in every row, so the population is empty.")
    return counts


class PopulationReference:
    """A Population, as balancing and integration see a reference. Its variance is zero.

    `categorical` are the columns whose margins are tables of levels, which a formula must read as categories.
    """

    what = "the population"
    is_whole = True
    population_size = None
    is_sampled = False

    def __init__(self, population: Population) -> None:
        self.source = population
        self.weights = population._counts
        self.is_joint = population._margins is None
        self.names = population._known
        self.means = population._means
        self.remarks = population._remarks
        self.margins = population._margins
        self.categorical = frozenset(name for names in self.margins or () for name in names)
        self.has_size = population._has_size

    def table(self, columns: Sequence[str]) -> Table:
        return self.source._table(columns)

    def is_smaller_than(self, rows: int) -> bool:
        """Whether these are fewer units than a sample of them has, as cells are without their counts."""
        return self.is_joint and len(self.weights) < rows and bool((self.weights == 1).all())

    def knows(self, columns: Sequence[str]) -> bool:
        """Whether it has the joint distribution of these columns."""
        sets = [self.names] if self.source._margins is None else [(), *self.source._margins]
        return any(set(columns) <= set(names) for names in sets)

    def require_means(self, terms: Terms) -> None:
        """Margins give the mean of a term only if one of them has all its columns, or if it is a column with a mean."""
        for term, columns in zip(terms.names, terms.sources, strict=True):
            if not (self.knows(columns) or (term in self.means and columns == (term,))):
                raise DataError(
                    f"The margins do not give the mean of the term {term!r}. It needs a margin of "
                    f"{' by '.join(map(repr, dict.fromkeys(columns)))}, or a Population made from cells."
                )

    def unused(self, terms: Sequence[Sequence[str]]) -> tuple[str, ...]:
        """A remark on the margins that a formula leaves unmet. `terms` has the columns of each of its terms."""
        if self.margins is None:
            return ()
        given = [*self.margins, *((name,) for name in self.means)]
        left = [" by ".join(names) for names in given if not any(set(names) <= set(term) for term in terms)]
        if not left:
            return ()
        return (f"The formula has no term for the margin of {listed(left, 12)}, so the weights need not meet it.",)
