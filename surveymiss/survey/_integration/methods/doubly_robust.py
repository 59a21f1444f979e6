"""The doubly robust estimator: the imputed survey, plus the weighted errors of imputing the sample."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy

from surveymiss._core.types import FloatArray, IntArray
from surveymiss._core.weighted import SHARE_TOLERANCE
from surveymiss.survey._integration.methods.imputation import Imputation, mean_slopes
from surveymiss.survey._integration.methods.ipw import InversePropensity, first_sums
from surveymiss.survey._integration.methods.own_residuals import UnsampledVariance
from surveymiss.survey._integration.methods.targets import Caution, Linearized, Method, Subpopulations, Targets
from surveymiss.survey._integration.methods.weighting import Values, Weighted, sum_blocks
from surveymiss.survey._integration.mixture import Atoms, Recipients
from surveymiss.survey._integration.models.cells import cell_finder
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.models.outcome import OutcomeModel, OutcomeRegression, Prediction
from surveymiss.survey._integration.sample.batches import add
from surveymiss.survey._integration.sample.profile import SUBSAMPLE_ROWS
from surveymiss.survey._integration.sample.rows import Rows
from surveymiss.survey._integration.sample.sampling import DesignedRows
from surveymiss.survey._integration.sketch import Grid

# A knot costs a search for each row of the sample, so a small sample can have one at every outcome.
_FEWEST_KNOTS = 128
_KNOT_SEARCHES = 2_000_000

# For each cell of the residuals, the weight that it lies below; and the derivative by the model's parameters.
Effect = tuple[FloatArray, FloatArray]


class DoublyRobust(Imputation):
    """F(t) = Σ_survey w G(R) + Σ_sample u (1(y ≤ t) − G(R)), with R = (t − m)/ν.

    That sum can fall as t rises. So it is found exactly at knots, made monotone there by isotonic
    regression and kept within [0, 1]. Between two knots, their difference is shared among the sample's
    outcomes in proportion to u.
    """

    def __init__(self, models: Models, groups: Subpopulations) -> None:
        super().__init__(models, groups)
        self.weighting = InversePropensity(models, groups)
        self.width = min(64, self.sampling.most_targets)
        self._curves: dict[tuple[int, float | None], tuple[FloatArray, FloatArray]] = {}

    @cached_property
    def _ordered(self) -> InversePropensity:
        """The same, with the rows in the order that is quickest for a CDF. A design needs its own order."""
        if isinstance(self.sampling, DesignedRows):
            return self.weighting
        assert self.models.outcome is not None
        ordered = InversePropensity(self.models, self.groups, partial(_by_prediction, self.models.outcome))
        ordered.sums = self.weighting.sums
        return ordered

    def _weighting_for(self, targets: Targets) -> InversePropensity:
        return self.weighting if targets.at is None else self._ordered

    def sample_sizes(self) -> FloatArray:
        return self.weighting.sample_sizes() * (super().sample_sizes() > 0)

    def unsmoothed(self, targets: Targets) -> FloatArray:
        if targets.at is not None:
            return self._raw_cdf(targets, self.models.residuals.fold(lambda batch: batch.atoms[0]))[0]
        members = [self.members(group, targets) for group in targets.groups.tolist()]
        imputed = np.array([shares @ fitted.mean for _, fitted, shares in members])
        return imputed + self.weighting.weighted_means(targets, self._errors(targets))

    def _raw_cdf(self, targets: Targets, atoms: Atoms) -> tuple[FloatArray, FloatArray]:
        """The doubly robust sum, and the weighted CDF alone, which rises to 1."""
        at, tolerance, groups = targets.at, self.models.spec.tolerance, targets.by_group()
        assert at is not None

        def summarise(batch: Weighted) -> FloatArray:
            sums = np.empty((3, len(at)))
            for group, which in groups:
                rows, own = batch.members[group], batch.atoms[group]
                fitted = batch.residuals.fitted.take(rows)
                recipients = Recipients.of(fitted.mean, fitted.scale, batch.weights[rows])
                sums[0, which] = own.mass(own.values.searchsorted(at[which], "right"))
                sums[1, which] = recipients.mass_below(atoms, at[which] + tolerance) / atoms.total
                sums[2, which] = own.total
            return sums

        is_large = self.models.spec.sample_size > SUBSAMPLE_ROWS
        if is_large and self.weighting.count == 1 and self.models.fitted.scale is None:
            observed, imputed, total = self._binned_sums(at, atoms)
        else:
            observed, imputed, total = self._ordered.batches.fold(summarise)
        raw = (observed - imputed) / self.weighting.denominators(targets)
        for group, which in groups:
            raw[which] += self.recipients(group, targets).mass_below(atoms, at[which] + tolerance) / atoms.total
        return raw, observed / np.where(total > 0, total, np.nan)

    def _binned_sums(self, at: FloatArray, atoms: Atoms) -> FloatArray:
        """The sample's three sums, with no sort. Each prediction is rounded by under 0.0002 of the outcome's SD."""
        spec, (points, point_of_target) = self.models.spec, np.unique(at, return_inverse=True)
        grid = Grid(spec.outcome.mean, spec.outcome.sd)

        def summarise(batch: Weighted) -> tuple[Any, FloatArray]:
            weights = batch.weights if batch.rows.domain is None else batch.weights * (batch.rows.domain == 0)
            cells = cell_finder(points, len(batch))(batch.rows.y)
            return np.bincount(cells, weights, len(points) + 1), grid.histogram(batch.residuals.fitted.mean, weights)

        masses, (histogram,) = self.weighting.batches.fold(summarise)
        recipients = Recipients.of(grid.at(np.linspace(0.5, grid.cells - 0.5, grid.cells)), None, histogram)
        imputed = recipients.mass_below(atoms, at + spec.tolerance) / atoms.total
        below = masses.cumsum()
        return np.array([below[point_of_target], imputed, np.full(len(at), below[-1])])

    @cached_property
    def _knots(self) -> FloatArray:
        spec = self.models.spec
        if spec.sample_size <= SUBSAMPLE_ROWS:
            outcomes = self.models.sample.fold(lambda rows: rows.y, lambda a, b: np.concatenate([a, b]))
        else:
            assert spec.subsample is not None
            outcomes = np.append(spec.subsample.y, self.weighting.sums.high.max())
        distinct, count = np.unique(outcomes), max(_FEWEST_KNOTS, _KNOT_SEARCHES // spec.sample_size)
        if len(distinct) <= count:
            return distinct
        # Closer together in the tails, where a knot's share is large beside the CDF's own.
        shares = np.sin(np.linspace(0, np.pi / 2, count)) ** 2
        return np.unique(np.sort(outcomes)[np.rint(shares * (len(outcomes) - 1)).astype(np.intp)])

    def _curve(self, group: int, population_size: float | None) -> tuple[FloatArray, FloatArray]:
        """The weighted CDF and the monotone estimate at the knots where the first rises, from (0, 0)."""
        if (group, population_size) not in self._curves:
            usable = np.flatnonzero(self.sample_sizes())
            targets = Targets(np.repeat(usable, len(self._knots)), np.tile(self._knots, len(usable)), population_size)
            raw, weighted = self._raw_cdf(targets, self.models.residual_table.atoms)
            for own, which in targets.by_group():
                rises = which[np.diff(weighted[which], prepend=0) > 0]
                monotone = np.clip(scipy.optimize.isotonic_regression(raw[rises]).x, 0, 1)
                # What the model puts beyond the largest outcome is put on it.
                monotone[-1] = 1.0 if population_size is None else monotone[-1]
                self._curves[own, population_size] = np.append(0, weighted[rises]), np.append(0, monotone)
        return self._curves[group, population_size]

    def quantiles(self, groups: IntArray, probabilities: FloatArray) -> FloatArray:
        shares = np.full(len(groups), np.nan)
        for index in np.flatnonzero(~np.isnan(probabilities)):
            weighted, monotone = self._curve(int(groups[index]), None)
            needed = max(probabilities[index], np.finfo(float).tiny)
            above = max(int(monotone.searchsorted(needed * (1 - SHARE_TOLERANCE))), 1)
            part = (needed - monotone[above - 1]) / (monotone[above] - monotone[above - 1])
            # The least step past the knot below, which the search's own tolerance must not undo.
            shares[index] = max(
                weighted[above - 1] + min(part, 1) * (weighted[above] - weighted[above - 1]),
                min(weighted[above - 1] * (1 + 2 * SHARE_TOLERANCE), weighted[above]),
            )
        return self.weighting.quantiles(groups, shares)

    def _errors(self, targets: Targets) -> Values:
        """What the model gets wrong on the sample's own rows."""
        outcomes, at = self.weighting.outcomes(targets), targets.at
        if at is None:
            return lambda batch, block: outcomes(batch, block) - batch.residuals.fitted.mean[block, None]
        table, points = self.models.residual_table, (at + self.models.spec.tolerance).tolist()

        def errors(batch: Weighted, block: slice) -> FloatArray:
            fitted = batch.residuals.fitted.take(block)
            return outcomes(batch, block) - np.array([table.shares(fitted.standardise(t)) for t in points]).T

        return errors

    def linearize(self, targets: Targets, count_model: bool) -> Linearized:
        members = [self.members(group, targets) for group in targets.groups.tolist()]
        if targets.at is None:
            averaged = [fitted.mean for _, fitted, _ in members]
        else:
            table, points = self.models.residual_table, targets.at + self.models.spec.tolerance
            averaged = [table.shares(m[1].standardise(t)) for m, t in zip(members, points.tolist(), strict=True)]
        weighting, errors = self._weighting_for(targets), self._errors(targets)
        unsampled = UnsampledVariance(self.models) if UnsampledVariance.is_needed(self.models) else None

        def of_block(batch: Weighted, block: slice) -> tuple[Any, ...]:
            own, inside = errors(batch, block), batch.inside(block, targets)
            outcomes = batch.weights[block] @ (weighting.outcomes(targets)(batch, block) * inside)
            squares = [] if unsampled is None else unsampled.sums(batch, block, own**2 * inside)
            return first_sums(batch, block, targets, own), outcomes, squares

        sample_effects = partial(self._sample_effects, targets, weighting.denominators(targets))
        (sums, outcomes, squares), effects = weighting.batches.fold(
            lambda batch: (sum_blocks(2 * len(targets), of_block, batch), sample_effects(batch))
        )
        weighted = weighting.linearize_values(
            targets, errors, sums, self._model_influence(targets, effects, count_model)
        )
        estimate = weighted.estimate + [m[2] @ values for m, values in zip(members, averaged, strict=True)]
        if targets.at is not None:
            shares = outcomes / weighting.group_weights(targets)
            for group, which in targets.by_group():
                estimate[which] = np.interp(shares[which], *self._curve(group, targets.population_size))
        own = 0.0 if unsampled is None else unsampled.of_totals(squares) / weighting.denominators(targets) ** 2
        return Linearized(estimate, weighted.sample_covariance, averaged, weighted.totalled, own)

    def cautions(self, targets: Targets, estimate: FloatArray, se: FloatArray) -> list[Caution]:
        if targets.at is None:
            return super().cautions(targets, estimate, se)
        return self.weighting.thin_tails(targets, estimate)

    def _effect(self, rows: Rows, fitted: Prediction, weights: FloatArray, point: float | None) -> Effect:
        """How some recipients' weighted mean, or their CDF at a point, depends on G and on the parameters."""
        model = self.models.outcome
        assert model is not None
        if point is None:
            return np.empty(0), mean_slopes(model, rows, fitted, weights)
        thresholds = fitted.standardise(point + self.models.spec.tolerance)
        return self.models.residual_table.influence(model, rows, fitted, thresholds, weights)

    def _sample_effects(self, targets: Targets, denominators: FloatArray, batch: Weighted) -> list[Effect]:
        """The sample's rows are recipients with negative weights."""
        effects = []
        for (group, point), size in zip(_groups_and_points(targets), denominators.tolist(), strict=True):
            rows = batch.members[group]
            fitted = batch.residuals.fitted.take(rows)
            effects.append(self._effect(batch.rows.take(rows), fitted, batch.weights[rows] / -size, point))
        return effects

    def _model_influence(self, targets: Targets, sample_effects: list[Effect], count_model: bool) -> Values:
        """Each row's effect through G and the parameters. It vanishes if the propensity is right."""
        model, table = self.models.outcome, None if targets.at is None else self.models.residual_table
        survey_effects = [self._effect(*self.members(g, targets), point) for g, point in _groups_and_points(targets)]
        effects = add(survey_effects, sample_effects)
        above, derivatives = (np.array(part).T for part in zip(*effects, strict=True))
        if table is not None:
            above = np.ascontiguousarray(above - table.counts @ above / table.counts.sum()) / table.counts.sum()
        loadings = model.bread @ derivatives if count_model and isinstance(model, OutcomeRegression) else None

        locate = cell_finder(np.empty(0) if table is None else table.edges, self.models.spec.sample_size)

        def influence(batch: Weighted, block: slice) -> FloatArray:
            residuals = batch.residuals
            total = np.zeros((len(residuals.values[block]), len(targets)))
            if table is not None:
                total += batch.rows.take(block).weighted(above.take(locate(residuals.values[block]), axis=0))
            if loadings is not None:
                total += residuals.slopes_and_scores(block)[1] @ loadings
            return total

        return influence


def _groups_and_points(targets: Targets) -> list[tuple[int, float | None]]:
    points = [None] * len(targets) if targets.at is None else targets.at.tolist()
    return list(zip(targets.groups.tolist(), points, strict=True))


def _by_prediction(model: OutcomeModel, rows: Rows) -> Rows:
    """In this order, a row's place among the residuals can be found without a search of its own."""
    return rows.take(np.argsort(model.predict(rows).mean)) if isinstance(model, OutcomeRegression) else rows


METHOD = Method("doubly_robust", "doubly robust", DoublyRobust, has_outcome_model=True, weights="propensity")
