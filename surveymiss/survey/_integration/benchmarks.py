"""Benchmarks: variables that the reference knows and the model leaves out, which show how wrong the method can be."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surveymiss._core.columns import kind_of, to_factor, to_numbers
from surveymiss._core.errors import DataError, listed, quiet, refuse_rows, warn
from surveymiss._core.formulas import restricted_to
from surveymiss._core.options import as_names, check_level
from surveymiss._core.plotting import axes, colour, label_axes, literal, marker
from surveymiss._core.report import Report
from surveymiss._core.types import FloatArray, Names
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.resampling import critical_value
from surveymiss.survey._designs.population import PopulationReference
from surveymiss.survey._integration import checks, estimands
from surveymiss.survey._integration.inference import Inference
from surveymiss.survey._integration.joined import Joined, join
from surveymiss.survey._integration.leaving_out import leaving_out
from surveymiss.survey._integration.methods.targets import Targets
from surveymiss.survey._integration.methods.weighting import outcome_values
from surveymiss.survey._integration.models.balancing import WEIGHTS_ONLY
from surveymiss.survey._integration.models.tilt import STRONGEST, OutcomeTilt
from surveymiss.survey._integration.sample.batches import WHAT

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Tilts are sought up to this many units of log odds for each SD.
_FURTHEST = 2.0
_MOST_SECANTS = 30
# With more covariates than this, each is left out of the fit's own basis, which saves learning a new one.
_MOST_REFITS = 10
_ONE = np.zeros(1, dtype=np.intp)


@dataclass(frozen=True)
class _Benchmark:
    """A mean, or the share at `value`. `values` are the reference's for the rows used, NaN where missing."""

    label: str
    joined: Joined
    value: float | None
    values: FloatArray

    @property
    def targets(self) -> Targets:
        return Targets(_ONE, None if self.value is None else np.array([self.value]), None, is_exact=True)

    @property
    def sd(self) -> float:
        outcome = self.joined.outcome
        if self.value is None or outcome.counts is None:
            return outcome.sd
        share = outcome.counts[self.value] / outcome.size
        return float(np.sqrt(share * (1 - share)))

    def estimates_under_tilts(self) -> Callable[[float], float]:
        """A function of the tilt for each SD."""
        models = self.joined.models
        near = models.balancing

        def estimate(tilt_per_sd: float) -> float:
            nonlocal near
            amount = tilt_per_sd / self.sd
            tilt = amount if self.value is None else {self.joined.outcome.label_of(self.value): amount}
            if models.balancer is None:
                return float(Inference(self.joined.tilted(tilt)).estimator.unsmoothed(self.targets)[0])
            # Only the weights are needed, and each solution starts the next.
            balancer = replace(models.balancer, effort=WEIGHTS_ONLY)
            found = near = balancer.solve(OutcomeTilt.checked(tilt, self.joined.outcome), near)
            totals = balancer.sample.fold(
                lambda batch: found.weights_of(batch) @ outcome_values(batch.rows.y, self.targets)
            )
            return float(totals[0] / found.size)

        return estimate

    @property
    def furthest_tilt(self) -> float:
        return _FURTHEST if self.value is None else min(_FURTHEST, 0.999 * STRONGEST * self.sd)


class BenchmarkCheck(Report):
    """A row for each benchmark, or each of its levels. `Integration.check_benchmarks` makes these.

    ``se`` is that of the estimate less the ``known`` value, and ``error_in_ses`` is their difference over it.
    ``tilt`` is the selection on the benchmark itself that would explain the difference, and ``odds_per_sd`` is what it
    does to the odds of being in the sample. Both are NaN if no tilt within reason explains it.

    Attributes
    ----------
    strongest : float
        The largest of the tilts, as log odds for each SD. NaN if one is unknown.
    """

    def __init__(self, joined: Joined, columns: Names | None, level: float) -> None:
        check_level(level)
        checks.require_tiltable(joined.request.method, joined.request.weighting)
        covariates, names = joined.request.covariates, as_names(columns, "columns")
        if used := [name for name in names if name in joined.models.spec.encoder.columns]:
            raise DataError(
                f"The formula already has {listed(used)}, so it is no test of the weights. Name other columns, or "
                "give none to leave each covariate out in turn."
            )
        if not (names or covariates):
            raise DataError("The formula has no covariate to leave out. Name the benchmarks' columns.")
        rows = [_row(each, level) for name in names or covariates for each in _benchmarks(joined, name)]
        table = pd.DataFrame(rows)
        self._joined = joined
        self.strongest = float(np.abs(np.log(table["odds_per_sd"].to_numpy())).max())
        remarks = [
            f"{table['flagged'].sum()} of {len(table)} are flagged at the {100 * (1 - level):.3g}% level; chance alone "
            f"would flag {(1 - level) * len(table):.2g}. A tilt is for each unit of its own benchmark.",
            "range() gives the outcome's estimates under tilts as strong as these.",
        ]
        title = "Benchmarks" if names else "Each covariate, left out in turn, as a benchmark"
        super().__init__(f"{title} ({joined.request.method.title} estimator)", dict(table.items()), remarks)

    def range(self, estimand: str = "mean", *args: Any, **options: Any) -> Report:
        """The outcome's estimates, if selection on it is no stronger for each SD than on the worst benchmark.

        That is an assumption, not a finding: the outcome may be unlike every benchmark. Both directions are taken,
        since a benchmark's sign depends only on how it is coded.

        Parameters
        ----------
        estimand : {"mean", "total", "proportion", "cdf", "quantile"}
            The fit's method, which gets the other arguments.

        Returns
        -------
        table
            The ``estimate`` with no tilt; the ``lowest`` and ``highest`` across the tilts; and the ``lower`` and
            ``upper`` ends of all their intervals.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> volunteers = datasets.api().query("snum % 7 == 0 and (meals < 50 or snum % 3 == 0)")
        >>> fit = survey.integrate("api00 ~ meals + ell + stype", design, volunteers, method="balanced")
        >>> list(fit.check_benchmarks("awards").range("quantile", 0.5).to_pandas())
        ['probability', 'estimate', 'lowest', 'highest', 'lower', 'upper']
        """
        if np.isnan(self.strongest):
            raise DataError("No tilt explains one of the benchmarks, so they imply no range. Add it to the formula.")
        tilts = self._tilts()
        results: list[Estimate] = estimands.under_tilts(self._joined, estimand, tilts, *args, **options)
        estimates = np.array([result.estimate for result in results])
        table = {
            **results[0].keys,
            "estimate": results[0].estimate,
            "lowest": estimates.min(axis=0),
            "highest": estimates.max(axis=0),
            "lower": np.min([result.lower for result in results], axis=0),
            "upper": np.max([result.upper for result in results], axis=0),
        }
        assumption = (
            f"Assumes that, given the covariates, each SD of {self._joined.outcome.name} changes the odds of being in "
            f"the sample by a factor of at most {np.exp(self.strongest):.3g}, up or down, as for the worst benchmark. "
            "The outcome may be unlike every benchmark, so this is no confidence interval."
        )
        if any(isinstance(tilt, dict) and STRONGEST in tilt.values() for tilt in tilts):
            assumption += f" For a rare level the factor is capped, at {np.exp(STRONGEST):.0f} against the others."
        notes = dict.fromkeys(note for result in results for note in result.note if note)
        return Report(f"{results[0].method}, across the benchmarks' tilts", table, [*notes, assumption])

    def _tilts(self) -> list[Any]:
        """No tilt, then each end. Three or more levels are tilted one at a time."""
        outcome = self._joined.outcome
        if outcome.levels is None or outcome.counts is None or len(outcome.levels) <= 2:
            return [sign * self.strongest / (outcome.sd or 1) for sign in (0, -1, 1)]
        shares = {outcome.label_of(value): count / outcome.size for value, count in outcome.counts.items()}
        # A rare level's SD is so small that the same tilt for each SD would pass any that the weights can take.
        ends = {level: min(self.strongest / np.sqrt(p * (1 - p)), STRONGEST) for level, p in shares.items()}
        return [0.0, *({level: sign * end} for level, end in ends.items() for sign in (-1, 1))]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each benchmark's error, in standard errors.

        Examples
        --------
        >>> from surveymiss import datasets, survey
        >>> design = survey.Design(datasets.api("stratified"), weights="pw", strata="stype", fpc="fpc")
        >>> volunteers = datasets.api().query("snum % 7 == 0 and (meals < 50 or snum % 3 == 0)")
        >>> fit = survey.integrate("api00 ~ meals + ell + stype", design, volunteers, method="balanced")
        >>> fit.check_benchmarks().plot().get_ylabel()
        'benchmark'
        """
        ax, positions = axes(ax), np.arange(len(self))
        for index, label in enumerate(["not flagged", "flagged"]):
            rows = self._columns["flagged"] == bool(index)
            ax.plot(
                self._columns["error_in_ses"][rows], positions[rows], marker(index), color=colour(index), label=label
            )
        ax.axvline(0, color="grey", lw=1)
        ax.set_yticks(positions, [literal(name) for name in self._columns["benchmark"]])
        ax.set_ylim(len(self) - 0.5, -0.5)
        ax.legend(frameon=False)
        return label_axes(ax, "estimate less the known value, in standard errors", "benchmark")


def _benchmarks(joined: Joined, name: str) -> Iterator[_Benchmark]:
    """The same fit with this column as its outcome, and as no covariate."""
    request, reference = joined.request, joined.request.reference
    column = reference.table([name]).column(name)
    is_mean = isinstance(reference, PopulationReference) and name in reference.means
    z = joined.models.spec.encoder.z
    assert z is not None
    is_categorical = name in z.terms.levels or kind_of(column) in ("text", "category")
    others = restricted_to(request.right_sides["z"], set(request.covariates) - {name})
    formula = f"C(`{name}`) ~ {others}" if is_categorical else f"`{name}` ~ {others}"
    with quiet():
        refit = _refit(joined, name, formula)
    outcome, column = refit.outcome, column.take(refit.positions)
    if request.missing != "omit":
        remedy = "Fit with missing='omit' to leave them out."
        refuse_rows(column.isna().to_numpy(), name, f"of {reference.what} is missing", remedy)
    if column.isna().all():
        raise DataError(f"Column {name!r} has no value in {reference.what}, so it is no benchmark.")
    if outcome.low == outcome.high:
        raise DataError(f"Column {name!r} has one value in {WHAT}, so no weights can move it.")
    if not is_mean:
        _check_coding(refit, column, name)
    if outcome.levels is None:
        yield _Benchmark(name, refit, None, to_numbers(column, name))
        return
    for code, level in list(enumerate(outcome.levels))[len(outcome.levels) == 2 :]:
        values = np.where(column.isna(), np.nan, column.astype(object) == level)
        yield _Benchmark(f"{name}={level}", refit, float(code), values)


def _refit(joined: Joined, name: str, formula: str) -> Joined:
    request, encoder = joined.request, joined.models.spec.encoder
    if name in encoder.balanced and len(encoder.balanced) > _MOST_REFITS and not encoder.stand_ins:
        return leaving_out(joined, name)
    if request.keeps_gaps and name in request.covariates:
        # Its gaps were kept in a covariate, and cannot be in an outcome.
        request = replace(request, missing="omit")
    return join(replace(request, formula=formula, selection=None, tilt=0.0))


def _check_coding(refit: Joined, column: pd.Series, name: str) -> None:
    outcome, what = refit.outcome, refit.request.reference.what
    theirs = to_factor(column).levels.tolist()
    ours = [outcome.label_of(value) for value in sorted(outcome.counts or ())]
    # A rare level may be absent from a small survey by chance, but not most of them.
    is_categorical = outcome.levels is not None or (outcome.two_valued and len(theirs) == 2)
    if is_categorical and not (set(theirs) <= set(ours) and 2 * len(theirs) > len(ours)):
        raise DataError(
            f"Column {name!r} is coded differently: {listed(theirs)} in {what}, but {listed(ours)} in {WHAT}. Recode "
            "one."
        )
    if outcome.levels is None:
        values = to_numbers(column.dropna(), name)
        beyond = np.mean((values < outcome.low) | (values > outcome.high))
        if beyond > max(0.05, 10 / outcome.size) or not 1 / 5 < values.std() / outcome.sd < 5:
            warn(
                f"Column {name!r} may be coded differently: it runs from {values.min():.6g} to {values.max():.6g} in "
                f"{what}, but from {outcome.low:.6g} to {outcome.high:.6g} in {WHAT}. Check its units and missing "
                "codes."
            )


def _row(benchmark: _Benchmark, level: float) -> dict[str, Any]:
    inference, targets = Inference(benchmark.joined), benchmark.targets
    linearized = inference.estimator.linearize(targets, True)
    weights = benchmark.joined.models.weights * ~np.isnan(benchmark.values)
    known = float(weights @ np.nan_to_num(benchmark.values) / weights.sum())
    if linearized.totalled is not None:
        # One survey gives both the weights' targets and the known value, so most of its error cancels.
        deviations = np.nan_to_num(benchmark.values - known)[:, None] / weights.sum()
        linearized = replace(linearized, totalled=linearized.totalled - deviations)
    from_survey = inference.survey_covariance(targets, linearized).diagonal()
    variance = from_survey + linearized.sample_covariance.diagonal()
    df = inference.degrees_of_freedom(targets, from_survey, inference.variance_noise(targets, linearized), variance)
    estimate, se = float(linearized.estimate[0]), float(np.sqrt(variance[0]))
    # A benchmark that the covariates fix has an error, and an SE, of rounding alone.
    is_fixed = se < 1e-7 * benchmark.sd
    error = 0.0 if is_fixed and abs(estimate - known) < 1e-7 * benchmark.sd else (estimate - known) / max(se, 1e-300)
    per_sd = _explaining_tilt(benchmark, estimate, known) if error else 0.0
    return {
        "benchmark": benchmark.label,
        "estimate": estimate,
        "known": known,
        "se": se,
        "error_in_ses": round(error, 2),
        "flagged": abs(error) > critical_value(level, df[0]),
        "tilt": per_sd / benchmark.sd,
        "odds_per_sd": np.exp(-per_sd),
    }


def _explaining_tilt(benchmark: _Benchmark, estimate: float, known: float) -> float:
    """By secants, since the estimate rises with the tilt, and nearly in a line. NaN if none within reach does it."""
    estimate_under, furthest = benchmark.estimates_under_tilts(), benchmark.furthest_tilt
    # With no covariates the slope would be the SD. They make it less, so this first step falls short.
    tilt, error, slope = 0.0, estimate - known, benchmark.sd
    for _ in range(_MOST_SECANTS):
        step = float(np.clip(tilt - error / slope, -furthest, furthest)) - tilt
        if abs(step) < 1e-6:
            return tilt + step if abs(tilt + step) < furthest else np.nan
        # A step this short keeps to where the weights are likely to exist.
        step = float(np.clip(step, -0.5, 0.5))
        try:
            reached = estimate_under(tilt + step) - known
        except DataError:
            break
        tilt, error, slope = tilt + step, reached, max((reached - error) / step, 1e-9 * benchmark.sd)
    return np.nan
