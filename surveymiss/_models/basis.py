"""The functions of the covariates that balancing weights meet, and how nearly they meet each.

They are the formula's own columns; a linear spline in each numeric covariate; products of pairs of covariates; and a
spline in a score that predicts the outcome. Each spline is a set of ramps, which are bounded, so that no outlier can
take all the weight. docs/methods/integration.md has the evidence for the constants.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from surveymiss._core.errors import DataError
from surveymiss._core.linear import symmetric_inverse
from surveymiss._core.types import BoolArray, FloatArray
from surveymiss._core.weighted import effective_size, weighted_quantile

_KNOTS = 8
_SCORE_KNOTS = 10
# With many covariates, each gets fewer knots, and only the least balanced get products.
_MOST_RAMPS = 150
_MOST_PRODUCTS = 150
# Enough to make collinear columns harmless, and a share of zero reachable.
_EXACT_PENALTY = 1e-10
# A standardised column's penalty is (3 + 200 p/n_B)(1/n_A + 1/n_B). The last factor is the variance of its imbalance
# by chance. The first grows where p columns would use up the sample.
_LEAST_PENALTY, _CROWDING_PENALTY = 3, 200
# Each of q products has a penalty of at least (12 q/n_B)⁴. At 12 rows for each, half of its imbalance is left.
_ROWS_PER_PRODUCT = 12
# Any shorter, and NumPy copies its operands through a buffer, at four times the cost.
_BLOCK_ROWS = 4200


@dataclass(frozen=True)
class Covariates:
    """Some rows: the formula's `terms` without its intercept, and the columns' own `values`, a category as its code.

    NaN marks a gap. The terms should be roughly centred.
    """

    terms: FloatArray
    values: FloatArray

    def __len__(self) -> int:
        return len(self.terms)

    def blocks(self) -> Iterator[tuple[slice, "Covariates"]]:
        for start in range(0, len(self), _BLOCK_ROWS):
            block = slice(start, start + _BLOCK_ROWS)
            yield block, Covariates(self.terms[block], self.values[block])


@dataclass(frozen=True)
class Ramps:
    """A number clipped to each interval between `edges`."""

    edges: FloatArray

    @classmethod
    def at_quantiles(cls, values: FloatArray, weights: FloatArray, knots: int) -> "Ramps":
        edges = weighted_quantile(values, weights, np.linspace(0, 1, knots + 2))
        # Values that differ only by rounding are one knot.
        is_new = np.diff(edges, prepend=-np.inf) > 1e-8 * (edges[-1] - edges[0]) + 1e-12 * np.abs(edges).max()
        return cls(edges[is_new])

    def __len__(self) -> int:
        return len(self.edges) - 1

    def write(self, values: FloatArray, out: FloatArray) -> None:
        values.clip(self.edges[:-1, None], self.edges[1:, None], out=out)


@dataclass(frozen=True)
class Indicators:
    """Of each of some levels' codes."""

    codes: FloatArray

    def __len__(self) -> int:
        return len(self.codes)

    def write(self, values: FloatArray, out: FloatArray) -> None:
        np.equal(values, self.codes[:, None], out=out, casting="unsafe")
        out[:, np.isnan(values)] = np.nan


@dataclass(frozen=True)
class Feature:
    """Some functions of one covariate, with their means and variances in the reference."""

    covariate: int
    functions: Ramps | Indicators
    mean: FloatArray
    variance: FloatArray

    @classmethod
    def of(cls, covariate: int, functions: Ramps | Indicators, values: FloatArray, shares: FloatArray) -> "Feature":
        columns = np.empty((len(functions), len(values)))
        functions.write(values, columns)
        mean = columns @ shares
        return cls(covariate, functions, mean, (columns - mean[:, None]) ** 2 @ shares)

    def __len__(self) -> int:
        return len(self.functions)

    def columns(self, values: FloatArray, out: FloatArray | None = None) -> FloatArray:
        out = np.empty((len(self), len(values))) if out is None else out
        self.functions.write(values, out)
        out -= self.mean[:, None]
        return out


@dataclass(frozen=True)
class Imputation:
    """The columns' means among the sample's complete rows, and the covariances of the formula's with them all."""

    mean: FloatArray
    covariances: FloatArray

    def fill(self, columns: FloatArray, exact: int) -> None:
        """Give each gap its linear regression on those of the formula's columns that its row has."""
        is_gap = np.isnan(columns)
        gappy = np.flatnonzero(is_gap.any(axis=0))
        patterns, pattern_of_row = np.unique(is_gap[:exact, gappy].T, axis=0, return_inverse=True)
        for index, pattern in enumerate(patterns):
            rows, known = gappy[pattern_of_row.ravel() == index], np.flatnonzero(~pattern)
            slopes = symmetric_inverse(self.covariances[np.ix_(known, known)]) @ self.covariances[known]
            predicted = self.mean[:, None] + slopes.T @ (columns[np.ix_(known, rows)] - self.mean[known, None])
            columns[:, rows] = np.where(is_gap[:, rows], predicted, columns[:, rows])


@dataclass(frozen=True)
class Basis:
    """Weights d·exp(b'γ) balance the columns b, where γ minimises log Σ d·exp((b − target)'γ) + Σ penalty·γ²/2.

    Attributes
    ----------
    exact : how many columns are the formula's. They come first, and their penalty is negligible.
    left_out : the covariates that the cap on products left without any.
    is_crowded : whether the products are so many that their ridge leaves most of their imbalance.
    strength : the penalty of a standardised spline.
    imputation : what fills the columns of a row with a gap. Without one they get the target.
    score : a coefficient for each column before those of `score_spline`.
    """

    exact: int
    splines: tuple[Feature, ...] = ()
    paired: tuple[Feature, ...] = ()
    left_out: tuple[int, ...] = ()
    target: FloatArray = field(default_factory=lambda: np.empty(0))
    penalty: FloatArray = field(default_factory=lambda: np.empty(0))
    is_crowded: bool = False
    strength: float = 0.0
    imputation: Imputation | None = None
    score: FloatArray | None = None
    score_spline: Feature | None = None

    @property
    def width(self) -> int:
        last = 0 if self.score_spline is None else len(self.score_spline)
        return self.exact + sum(map(len, self.splines)) + _count_products(self.paired) + last

    @property
    def variances(self) -> FloatArray:
        """Of the columns beyond the formula's, in the reference; for a product, as if its factors were independent."""
        products = [np.outer(a.variance, b.variance).ravel() for a, b in itertools.combinations(self.paired, 2)]
        last = [] if self.score_spline is None else [self.score_spline.variance]
        return np.concatenate([np.empty(0), *(spline.variance for spline in self.splines), *products, *last])

    @property
    def spreads(self) -> FloatArray:
        """A rough SD of every column, which is never zero."""
        variances = np.append(self.penalty[: self.exact] / _EXACT_PENALTY, self.variances)
        return np.sqrt(np.where(variances > 0, variances, 1))

    def write(self, rows: Covariates, out: FloatArray) -> FloatArray:
        """Fill `out` with a row for each function, and a column for each of `rows`."""
        start = self.exact
        out[:start] = rows.terms.T
        for spline in self.splines:
            spline.columns(rows.values[:, spline.covariate], out[start : start + len(spline)])
            start += len(spline)
        factors = [feature.columns(rows.values[:, feature.covariate]) for feature in self.paired]
        for first, second in itertools.combinations(factors, 2):
            count = len(first) * len(second)
            np.multiply(first[:, None], second, out=out[start : start + count].reshape(len(first), len(second), -1))
            start += count
        if np.isnan(rows.terms.sum() + rows.values.sum()):
            self._fill(out[:start])
        if self.score is not None and self.score_spline is not None:
            self.score_spline.columns(self.score @ out[:start], out[start:])
        return out

    def _fill(self, columns: FloatArray) -> None:
        if self.imputation is None:
            # It is then the rows that answered which meet the target.
            np.copyto(columns, self.target[: len(columns), None], where=np.isnan(columns))
        else:
            self.imputation.fill(columns, self.exact)

    def blocks(self, rows: Covariates) -> Iterator[tuple[slice, FloatArray]]:
        """As `write`, a few rows at a time. Each block overwrites the one before, which keeps it in the cache."""
        width = self.width
        space = np.empty(width * min(len(rows), _BLOCK_ROWS))
        for block, own in rows.blocks():
            yield block, self.write(own, space[: width * len(own)].reshape(width, len(own)))

    def matrix(self, rows: Covariates) -> FloatArray:
        """Rows × functions, in column-major order."""
        transposed = np.empty((self.width, len(rows)))
        for block, columns in self.blocks(rows):
            transposed[:, block] = columns
        return transposed.T

    def means(self, rows: Covariates, weights: FloatArray) -> FloatArray:
        totals = [columns @ weights[block] for block, columns in self.blocks(rows)]
        return np.asarray(np.sum(totals, axis=0) / weights.sum())

    def scores(self, rows: Covariates) -> FloatArray:
        assert self.score is not None
        return np.concatenate([self.score @ columns[: len(self.score)] for _, columns in self.blocks(rows)])

    def without(self, covariate: int, keeps_term: BoolArray) -> tuple["Basis", BoolArray]:
        """The basis with no function of one covariate, and so with no score; and which columns it keeps."""
        splines = [np.full(len(spline), spline.covariate != covariate) for spline in self.splines]
        pairs = itertools.combinations(self.paired, 2)
        products = [np.full(len(a) * len(b), covariate not in (a.covariate, b.covariate)) for a, b in pairs]
        kept = np.concatenate([keeps_term, *splines, *products])
        kept = np.append(kept, np.zeros(self.width - len(kept), dtype=bool))
        smaller = Basis(
            exact=int(keeps_term.sum()),
            splines=tuple(own for own in self.splines if own.covariate != covariate),
            paired=tuple(own for own in self.paired if own.covariate != covariate),
            target=self.target[kept],
            penalty=self.penalty[kept],
        )
        return smaller, kept

    def with_imputation(self, sample: Covariates, counts: FloatArray) -> "Basis":
        """A basis that fills gaps by a regression among the sample's complete rows. It comes before any score."""
        complete = ~np.isnan(sample.terms.sum(axis=1) + sample.values.sum(axis=1))
        if np.count_nonzero(complete) <= self.exact + 1:
            raise DataError("Too few rows have every covariate to impute the others. Pass missing='level'.")
        columns, shares = self.matrix(Covariates(sample.terms[complete], sample.values[complete])), counts[complete]
        mean = shares @ columns / shares.sum()
        columns -= mean
        covariances = (columns[:, : self.exact].T * shares) @ columns / shares.sum()
        return replace(self, imputation=Imputation(mean, covariances))

    def with_score(self, coefficients: FloatArray, reference: Covariates, weights: FloatArray) -> "Basis":
        scores, shares = replace(self, score=coefficients).scores(reference), _shares(weights)
        spline = Feature.of(-1, Ramps.at_quantiles(scores, shares, _SCORE_KNOTS), scores, shares)
        target = np.append(self.target, spline.columns(scores) @ weights / weights.sum())
        penalty = np.append(self.penalty, self.strength * spline.variance)
        return replace(self, score=coefficients, score_spline=spline, target=target, penalty=penalty)


def learn_basis(
    *,
    reference: Covariates,
    weights: FloatArray,
    sample: Covariates,
    counts: FloatArray,
    is_numeric: Sequence[bool] | None,
    is_sampled: bool,
    sample_size: float | None = None,
    reference_size: float | None = None,
) -> Basis:
    """Knots are the reference's quantiles. The sample serves only to say which covariates are least balanced.

    `weights` are the reference's, and `counts` the sample's. `is_numeric` describes the covariates, and is None if
    only the formula's columns can be balanced. The two sizes set the penalty; by default they are Kish's.
    """
    shares, size = _shares(weights), sample_size or effective_size(counts)
    basis = Basis(reference.terms.shape[1])
    if is_numeric is not None:
        splines, candidates = _features(reference, shares, is_numeric)
        paired = _least_balanced(candidates, sample, counts)
        used = {feature.covariate for feature in paired} if len(paired) > 1 else set()
        left_out = [feature.covariate for feature in candidates if feature.covariate not in used]
        basis = Basis(basis.exact, splines, paired, tuple(left_out) if len(candidates) > 1 else ())
    chance = 1 / size + (1 / (reference_size or effective_size(weights)) if is_sampled else 0)
    strength = (_LEAST_PENALTY + _CROWDING_PENALTY * (basis.width - basis.exact) / size) * chance
    products = _count_products(basis.paired)
    strengths = np.full(basis.width - basis.exact, strength)
    strengths[len(strengths) - products :] = max(strength, (_ROWS_PER_PRODUCT * products / size) ** 4)
    target = basis.means(reference, weights)
    centre = target[: basis.exact]
    spread = shares @ (reference.terms - centre) ** 2 + _shares(counts) @ np.nan_to_num(sample.terms - centre) ** 2
    penalty = np.append(_EXACT_PENALTY * np.where(spread > 0, spread, 1), strengths * basis.variances)
    is_crowded = _ROWS_PER_PRODUCT * products > size
    return replace(basis, target=target, penalty=penalty, is_crowded=is_crowded, strength=strength)


def _shares(weights: FloatArray) -> FloatArray:
    """Calibration can leave a weight negative, which no quantile or variance can use."""
    return np.asarray(np.abs(weights) / np.abs(weights).sum())


def _features(
    reference: Covariates, shares: FloatArray, is_numeric: Sequence[bool]
) -> tuple[tuple[Feature, ...], list[Feature]]:
    """The splines, and the coarser functions of each covariate from which products are made."""
    knots = int(np.clip(_MOST_RAMPS // max(sum(is_numeric), 1) - 1, 1, _KNOTS))
    splines, candidates = [], []
    for index, values in enumerate(reference.values.T):
        if is_numeric[index]:
            fine, coarse = (Ramps.at_quantiles(values, shares, count) for count in (knots, 1))
            if len(fine) > 1:
                splines.append(Feature.of(index, fine, values, shares))
            candidates.append(Feature.of(index, coarse, values, shares))
            continue
        codes, code_of_row = np.unique(values, return_inverse=True)
        # Every level of three or more has its own, so that no choice of baseline matters.
        first = 0 if len(codes) > 2 else 1
        mean = np.bincount(code_of_row, shares)[first:].astype(float)
        candidates.append(Feature(index, Indicators(codes[first:]), mean, mean * (1 - mean)))
    return tuple(splines), [feature for feature in candidates if len(feature)]


def _count_products(features: Sequence[Feature]) -> int:
    return sum(len(first) * len(second) for first, second in itertools.combinations(features, 2))


def _least_balanced(candidates: Sequence[Feature], sample: Covariates, counts: FloatArray) -> tuple[Feature, ...]:
    """As many covariates as have few enough products, by their standardised difference between the samples."""
    candidates = [feature for feature in candidates if len(feature) <= _MOST_PRODUCTS]
    if _count_products(candidates) <= _MOST_PRODUCTS:
        return tuple(candidates)

    def imbalance(feature: Feature) -> float:
        columns = np.nan_to_num(feature.columns(sample.values[:, feature.covariate]), copy=False)
        return float(((columns @ counts / counts.sum()) ** 2 / feature.variance).max())

    chosen: list[Feature] = []
    for feature in sorted(candidates, key=imbalance, reverse=True):
        if _count_products([*chosen, feature]) <= _MOST_PRODUCTS:
            chosen.append(feature)
    return tuple(chosen)
