"""What raking and balancing share: weights d·exp(x'λ), within bounds, that give some columns their means."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from surveymiss._core.errors import DataError, warn
from surveymiss._core.groups import dense_codes
from surveymiss._core.types import BoolArray, FloatArray, IntArray
from surveymiss._models.totals import Distance, Solution, Solve, Totals
from surveymiss.survey._designs.projections import Projection

# A weight that is multiplied by less than this is on its way to zero, where the targets would be met.
VANISHED = 1e-8


@dataclass(frozen=True)
class Matching:
    """The weights are scaled to sum to 1 before they are moved, so bounds are on a weight's change in share.

    Attributes
    ----------
    totals : the columns' means, with a row for each cell. Their span includes a constant.
    cell_of_row : None if each row is a cell.
    margins : the columns of each margin or term that must be met, by its label.
    always : the columns that go with every margin.
    solution : the full sample's, from which a replicate's starts.
    """

    totals: Totals
    cell_of_row: IntArray | None
    margins: Mapping[str, IntArray]
    always: IntArray
    solution: Solution | None = None

    def at_rows(self, values: FloatArray) -> FloatArray:
        return values if self.cell_of_row is None else values[self.cell_of_row]

    def _cell_shares(self, weights: FloatArray) -> FloatArray:
        shares = weights / weights.sum()
        if self.cell_of_row is None:
            return np.asarray(shares)
        return np.asarray(np.bincount(self.cell_of_row, shares, minlength=self.totals.columns.shape[0]), dtype=float)

    def solved(self, weights: FloatArray) -> "Matching":
        """For the full sample."""
        shares = self._cell_shares(weights)
        found = self.totals.meet(shares)
        if found is None:
            raise self._complaint(self.totals, shares)
        return replace(self, solution=found)

    def replicated(self, weights: FloatArray, shift: FloatArray | float = 0.0) -> FloatArray:
        """A replicate's new shares. `shift` moves the targets.

        Bounds are there to tame the full sample's weights. A replicate that needs wider ones gets them, since the
        variance depends on its meeting the targets.
        """
        assert self.solution is not None
        shares, given = self._cell_shares(weights), self.totals.distance
        wider = [replace(given, lower=given.lower / 2, upper=given.upper * 2), Distance("raking")]
        for distance in [given, *wider] if given.is_bounded else [given]:
            totals = replace(self.totals, targets=self.totals.targets + shift, distance=distance)
            if (found := totals.meet(shares, self.solution.multipliers)) is not None:
                if distance != given:
                    warn("Some replicates cannot meet the targets within bounds=, and were given wider bounds.")
                return replace(self, solution=found).shares(weights)
        raise self._complaint(totals, shares)

    def shares(self, weights: FloatArray) -> FloatArray:
        """Each row's new share, for the weights that were solved for."""
        assert self.solution is not None
        return np.asarray(weights / weights.sum() * self.at_rows(self.solution.factors))

    def vanished(self, weights: FloatArray) -> BoolArray:
        assert self.solution is not None
        return np.asarray((self.at_rows(self.solution.factors) < VANISHED) & (weights != 0))

    def _complaint(self, totals: Totals, shares: FloatArray) -> DataError:
        labels, distance = list(self.margins), totals.distance
        index, is_alone = totals.first_unmet(shares, list(self.margins.values()), self.always)
        within = f" within bounds=({distance.lower:g}, {distance.upper:g})" if distance.is_bounded else ""
        others = "" if is_alone else f" together with {', '.join(labels[:index])}"
        remedy = "Widen bounds=, merge" if distance.is_bounded else "Check its units, merge"
        return DataError(
            f"No weights{within} meet the margin of {labels[index]}{others}: the sample has too little of some part "
            f"of the population. {remedy} levels, or leave it out."
        )

    def solver(self, before: FloatArray) -> Solve:
        assert self.solution is not None
        return self.solution.solve or self.totals.solver(self._cell_shares(before) * self.solution.slopes)

    def projections(self, before: FloatArray, solve: Solve) -> tuple[Projection, ...]:
        """The residuals of a regression among the rows that are not at a bound."""
        assert self.solution is not None
        factors, columns, shares = self.solution.factors, self.totals.columns, self.shares(before)
        if not self.totals.distance.is_bounded:
            return (Projection(columns, shares, None, solve, self.cell_of_row),)
        elasticities = self.at_rows(self.solution.slopes / np.where(factors > 0, factors, 1))
        # The bounds move with the sum of the weights, and so do the rows at them.
        absorbed = elasticities * self.at_rows(columns @ solve(self.means(before)))
        return (
            Projection(columns, shares, elasticities, solve, self.cell_of_row),
            Projection.of_sum(before / before.sum(), 1 - absorbed),
        )

    def means(self, before: FloatArray) -> FloatArray:
        """The columns' means under the new weights."""
        assert self.solution is not None
        return np.asarray((self._cell_shares(before) * self.solution.factors) @ self.totals.columns)


def distinct_cells(codes: Iterable[IntArray], most: int | None = None) -> IntArray | None:
    """Number the combinations of some nonnegative codes; None as soon as there are more than `most`."""
    cells = np.zeros(1, dtype=np.intp)
    for own in codes:
        cells, count = dense_codes(cells * (int(own.max()) + 1) + own)
        if most is not None and count > most:
            return None
    return cells
