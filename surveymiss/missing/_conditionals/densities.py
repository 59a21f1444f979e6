"""Models of the observed data in a set of rows, which donor restrictions and pattern graphs share.

Each is a mixture of Gaussians with one covariance, whose components also carry categories. The kernel models
have a component for each row. The Gaussian model has one for each cell of the categorical variables.
"""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from surveymiss._core.groups import dense_codes
from surveymiss._core.types import FloatArray, IntArray
from surveymiss.missing._codebook import Codebook, Variables
from surveymiss.missing._conditionals.scan import averages, log_totals
from surveymiss.missing._conditionals.shrinkage import missing_rows, ridge_for, with_ridge
from surveymiss.missing._conditionals.tree import draw_donors

ConditionalName = Literal["adjusted", "kernel", "gaussian", "matching"]

# Limits stand in for exact matching, so that a row with no exact match takes the nearest, and ties share:
# the log penalty of a different category, and the bandwidth, in standard deviations, that stands for zero.
_MISMATCH, _ZERO_BANDWIDTH = 2000.0, 1e-5
_JITTER = 1e-12


@dataclass(frozen=True)
class Conditional:
    """Draws `targets` given `known`: a component by its weight there, moved along `slopes`, plus noise.

    `values` has a row for each component, holding the numeric targets and then the categorical ones.
    """

    codebook: Codebook
    known: Variables
    targets: Variables
    embedding: FloatArray
    points: FloatArray
    log_weights: FloatArray
    values: FloatArray
    slopes: FloatArray
    noise: FloatArray
    staying: FloatArray
    log_slopes: FloatArray | None = None

    def log_density(self, rows: FloatArray) -> FloatArray:
        """The log of the rows' total weight times their density, at the known variables."""
        return self.log_density_of(self.codebook.features(rows, self.known))

    def log_density_of(self, features: FloatArray) -> FloatArray:
        totals = log_totals(self.points, self.log_weights, features @ self.embedding)
        return totals if self.log_slopes is None else totals + features @ self.log_slopes

    def draw(self, rows: FloatArray, rng: np.random.Generator, repeats: int = 1) -> FloatArray:
        """`repeats` consecutive draws of the targets for each row."""
        features, numeric = self.codebook.features(rows, self.known), len(self.noise)
        chosen = draw_donors(self.points, self.log_weights, features @ self.embedding, repeats, rng)
        drawn = self.values.take(chosen, axis=0)
        if self.slopes.any():
            drawn[:, :, :numeric] += (features @ self.slopes)[:, None]
        drawn = drawn.reshape(-1, len(self.targets))
        if self.noise.any():
            drawn[:, :numeric] += np.dot(rng.standard_normal((len(drawn), numeric)), self.noise.T)
        for position, staying in enumerate(self.staying, numeric):
            if staying < 1:
                size = self.codebook.sizes[self.targets[position]]
                moves = (rng.random(len(drawn)) > staying) * rng.integers(1, size, len(drawn))
                drawn[:, position] = (drawn[:, position] + moves) % size
        return drawn

    def mean(self, rows: FloatArray) -> FloatArray:
        """The expected numeric targets, and then the chance of each level of the others."""
        features, numeric = self.codebook.features(rows, self.known), len(self.noise)
        columns = [self.values[:, :numeric]]
        for position, staying in enumerate(self.staying, numeric):
            size = self.codebook.sizes[self.targets[position]]
            columns.append(
                np.where(self.values[:, position, None] == np.arange(size), staying, (1 - staying) / max(size - 1, 1))
            )
        means = averages(self.points, self.log_weights, features @ self.embedding, np.hstack(columns))
        means[:, :numeric] += features @ self.slopes
        return means

    def without_noise_in(self, variables: Variables) -> "Conditional":
        """For a kernel model, whose noise would smooth away those variables' levels and point masses."""
        keeps = [v not in variables for v in self.targets[: len(self.noise)]]
        return replace(self, noise=self.noise * np.array(keeps)[:, None])

    def tilted(self, on_targets: FloatArray, on_known: FloatArray, constant: float) -> "Conditional":
        """The joint density times the exponential of a linear function of the features, which is again a mixture."""
        codebook, numeric = self.codebook, len(self.noise)
        full = np.zeros((len(self.values), len(codebook.names)))
        full[:, self.targets] = self.values
        rate = on_targets[:numeric] / codebook.scales[list(self.targets[:numeric])]
        move = self.noise @ (self.noise.T @ rate)
        log_weights = self.log_weights + codebook.features(full, self.targets) @ on_targets + rate @ move / 2 + constant
        values = self.values + np.append(move, np.zeros(len(self.staying)))
        return replace(self, log_weights=log_weights, values=values, log_slopes=self.slopes @ rate + on_known)


@dataclass(frozen=True)
class Density:
    """`covariance` is that of the standardised numeric `variables`, and `effects` what categories add to them."""

    codebook: Codebook
    kind: ConditionalName
    variables: Variables
    centres: FloatArray
    weights: FloatArray
    covariance: FloatArray
    bandwidths: FloatArray
    size: int
    effects: FloatArray | None = None

    @classmethod
    def fit(
        cls,
        codebook: Codebook,
        kind: ConditionalName,
        variables: Variables,
        rows: FloatArray,
        weights: FloatArray,
        bandwidths: FloatArray,
        size: int,
        prior: "Density | None" = None,
    ) -> "Density":
        """`size` is the number of rows in the full sample, which decides how much is borrowed in replicates too."""
        numeric = codebook.numeric(variables)
        if kind != "gaussian":
            if not numeric:  # equal rows make one component
                cell, example = cells(rows, list(variables), codebook)
                rows, weights = rows[example], np.bincount(cell, weights).astype(float)
            widths = kernel_widths(codebook, variables, bandwidths)
            return cls(codebook, kind, variables, rows, weights, np.diag(widths**2), bandwidths, size)
        features, shares = codebook.features(rows, variables), weights / weights.sum()
        features -= (middle := shares @ features)
        numbers, indicators = features[:, : len(numeric)], features[:, len(numeric) :]
        cell, first = cells(rows, codebook.categorical(variables), codebook)
        effects = _slopes(indicators, numbers, shares, 0)
        residuals = numbers - indicators @ effects
        totals = np.bincount(cell, weights).astype(float)
        # A cell's mean leans on the additive fit with the weight of one row, which matters only in small cells.
        sums = np.array([np.bincount(cell, weights * column) for column in residuals.T]).reshape(-1, len(totals)).T
        offsets = sums / (totals + weights.sum() / size)[:, None]
        residuals = residuals - offsets[cell]
        own = (residuals.T * shares) @ residuals
        borrowed = missing_rows(len(numeric) - (prior is None), size)
        positions = [] if prior is None else codebook.feature_positions(numeric, prior.variables)
        other = np.eye(len(numeric)) if prior is None else prior.covariance[np.ix_(positions, positions)]
        other = other * np.outer(codebook.varies[numeric], codebook.varies[numeric])
        covariance = (size * own + borrowed * other) / (size + borrowed) + _JITTER * np.eye(len(numeric))
        centres = rows[first]
        standardised = middle[: len(numeric)] + indicators[first] @ effects + offsets
        centres[:, numeric] = codebook.centres[numeric] + standardised * codebook.scales[numeric]
        return cls(codebook, kind, variables, centres, totals, covariance, np.ones(len(codebook.names)), size, effects)

    def conditional(self, known: Variables, targets: Variables = ()) -> Conditional:
        codebook = self.codebook
        numeric, drawn = codebook.numeric(known), codebook.numeric(targets)
        positions = codebook.numeric(self.variables)
        given, wanted = [positions.index(v) for v in numeric], [positions.index(v) for v in drawn]
        features = codebook.features(self.centres, known)
        embedding, log_constant = self._embedding(known, given)
        slopes, noise = np.zeros((features.shape[1], len(drawn))), np.zeros((len(drawn), len(drawn)))
        if self.kind == "kernel":
            noise = np.diag(self.bandwidths[drawn])
        elif self.kind == "adjusted" and drawn:
            shares, free = self.weights / self.weights.sum(), features.shape[1] - len(codebook.categorical(known))
            outcomes = self.centres[:, drawn] - self.centres[0, drawn]
            slopes = _slopes(features - shares @ features, outcomes, shares, ridge_for(free, self.size))
        elif self.effects is not None and drawn:
            whitening = embedding[: len(given), : len(given)]
            shared = self.covariance[np.ix_(wanted, given)] @ whitening
            slopes[: len(given)] = whitening @ shared.T
            # These act only when no cell has the row's own categories.
            effects = self.effects[
                codebook.feature_positions(codebook.categorical(known), codebook.categorical(self.variables))
            ]
            slopes[len(given) :] = effects[:, wanted] - effects[:, given] @ slopes[: len(given)]
            variances, directions = np.linalg.eigh(self.covariance[np.ix_(wanted, wanted)] - shared @ shared.T)
            root = directions * np.sqrt(np.where(variances > 100 * _JITTER, variances, 0)) @ directions.T
            slopes, noise = slopes * codebook.scales[drawn], codebook.scales[drawn, None] * root
        ordered = (*drawn, *codebook.categorical(targets))
        values = self.centres[:, ordered]
        values[:, : len(drawn)] -= features @ slopes
        staying = (
            self.bandwidths[codebook.categorical(targets)]
            if self.kind == "kernel"
            else np.ones(len(ordered) - len(drawn))
        )
        log_weights = np.log(self.weights) + log_constant
        return Conditional(
            codebook, known, ordered, embedding, features @ embedding, log_weights, values, slopes, noise, staying
        )

    def _embedding(self, known: Variables, given: list[int]) -> tuple[FloatArray, float]:
        """A map of the features under which the kernel is exp(−distance² / 2); and the log of its constant factor."""
        codebook, count = self.codebook, len(given)
        diagonal, log_constant = list(self.covariance.diagonal()[given] ** -0.5), 0.0
        # A different category must count for more than any distance in the numbers.
        reach = ((codebook.highs - codebook.lows) / codebook.scales)[codebook.numeric(known)] * diagonal
        mismatch = _MISMATCH + (0 if self.kind == "gaussian" else reach @ reach / 2)
        for v in codebook.categorical(known):
            staying, size = self.bandwidths[v], codebook.sizes[v]
            penalty = mismatch if staying == 1 else math.log(staying * (size - 1) / (1 - staying))
            diagonal += [math.sqrt(max(penalty, 0))] * size
            log_constant += math.log(staying)
        embedding = np.diag(np.array(diagonal, dtype=float))
        if self.kind == "gaussian" and count:
            embedding[:count, :count] = np.linalg.inv(np.linalg.cholesky(self.covariance[np.ix_(given, given)])).T
        widths = embedding.diagonal()[:count] / codebook.scales[codebook.numeric(known)] / math.sqrt(2 * math.pi)
        return embedding, log_constant + float(np.log(widths).sum())


def cells(rows: FloatArray, variables: list[int], codebook: Codebook) -> tuple[IntArray, IntArray]:
    """Each row's combination of categories, numbered from 0; and a row of each combination."""
    cell, count = np.zeros(len(rows), dtype=np.intp), 1
    for v in variables:
        cell, count = dense_codes(cell * codebook.sizes[v] + rows[:, v].astype(np.intp))
    example = np.empty(count, dtype=np.intp)
    example[cell] = np.arange(len(rows))
    return cell, example


def kernel_widths(codebook: Codebook, variables: Variables, bandwidths: FloatArray) -> FloatArray:
    """The numeric variables' bandwidths, in standard deviations."""
    numeric = codebook.numeric(variables)
    return np.asarray(np.maximum(bandwidths[numeric] / codebook.scales[numeric], _ZERO_BANDWIDTH))


def _slopes(centred: FloatArray, outcomes: FloatArray, shares: FloatArray, ridge: float) -> FloatArray:
    """Weighted least squares."""
    weighted = centred.T * shares
    gram = with_ridge(weighted @ centred, ridge)
    return np.asarray(np.linalg.solve(gram, weighted @ (outcomes - shares @ outcomes)))
