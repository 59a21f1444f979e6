"""From checked arguments to fitted models: read both sources, encode them alike, and fit."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from surveymiss._core.errors import DataError, counted, warn
from surveymiss._core.formulas import Terms, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.learners import seeded_copy
from surveymiss._core.options import as_generator
from surveymiss._core.types import IntArray
from surveymiss.survey._designs.population import PopulationReference
from surveymiss.survey._integration import checks, encoding
from surveymiss.survey._integration.methods.targets import Targets
from surveymiss.survey._integration.models.fitted import Models, Specification
from surveymiss.survey._integration.models.tilt import OutcomeTilt
from surveymiss.survey._integration.references import UsedRows, counts_units
from surveymiss.survey._integration.request import Request
from surveymiss.survey._integration.sample.batches import WHAT, Batches, InMemory
from surveymiss.survey._integration.sample.gaps import Gaps
from surveymiss.survey._integration.sample.outcome_summary import OutcomeSummary
from surveymiss.survey._integration.sample.profile import SUBSAMPLE_ROWS, Profile
from surveymiss.survey._integration.sample.rows import Encoder, Rows
from surveymiss.survey._integration.sample.sampling import LARGE_FRACTION, DesignedRows, IndependentRows, Sampling


@dataclass(frozen=True)
class Joined:
    """`positions` are the reference's rows that the models use. `assumption` says in words what a tilt means."""

    request: Request
    models: Models
    positions: IntArray
    population_size: float | None
    remarks: tuple[str, ...]
    assumption: str

    @property
    def outcome(self) -> OutcomeSummary:
        return self.models.spec.outcome

    @property
    def counts_units(self) -> bool:
        return counts_units(self.request.reference, self.models.weights)

    def meets_its_size(self, targets: Targets) -> bool:
        """Weights that sum to exactly the known size were made to, so their sum has no sampling error."""
        size = targets.population_size
        return size is not None and not targets.is_total and abs(float(self.models.weights.sum()) / size - 1) < 1e-6

    def tilted(self, tilt: Any) -> "Joined":
        checks.require_tiltable(self.request.method, self.request.weighting)
        models = self.models.tilted(OutcomeTilt.checked(tilt, self.outcome))
        return replace(
            self,
            request=replace(self.request, tilt=tilt),
            models=models,
            assumption=models.spec.tilt.meaning(self.outcome),
        )


def join(request: Request) -> Joined:
    reference, source = request.reference, request.source
    used, profile, gaps, gap_remarks = _read(request)
    weights = reference.weights[used.positions]
    checks.warn_of_extrapolation(used.frame, weights, profile, reference.what)
    if request.weighting is not None:
        checks.check_population(reference, used.positions, profile.complete, request.weighting != "balancing")

    encoder, model = encoding.encoder(request, profile, gaps, used.frame), request.model
    tables = source.tables(request.columns, encoder.width)
    sampling = _sampling(request, used, profile, encoder, tables)
    if isinstance(sampling, DesignedRows):
        encoder = replace(encoder, frequency=sampling.base_weights)
    sample = tables.then(encoder.sample_rows)
    if request.has_learner:
        source.require_memory("A model with fit and predict", encoder.width)
        assert isinstance(sample, InMemory)
        generator, fold = as_generator(request.rng), np.empty(profile.complete, dtype=np.intp)
        fold[sample.item.canonical_order()] = generator.permutation(profile.complete) % request.folds
        encoder, sample = replace(encoder, fold=fold), InMemory(replace(sample.item, fold=fold))
        model = seeded_copy(model, generator)
    elif encoder.x is not None and profile.complete <= len(encoder.x.shift):
        raise DataError(f"The model has {len(encoder.x.shift)} columns, and {WHAT} needs more rows than that.")

    outcome = _outcome_summary(request, encoder, profile, sample)
    checks.check_outcome(outcome, None if request.has_learner else model)
    spec = Specification(
        model=model,
        selection=request.weighting,
        encoder=encoder,
        outcome=outcome,
        subsample=_subsample(request, encoder, profile, sample),
        tilt=OutcomeTilt.checked(request.tilt, outcome),
        is_sampled=reference.is_sampled,
        is_joint=reference.is_joint,
        sampling=sampling,
        imputes=request.missing == "impute" and profile.incomplete > 0,
    )
    models = Models(spec, encoder.rows(used.frame, np.full(len(weights), np.nan)), weights, sample)
    remarks = (*reference.remarks, *gap_remarks, *_remarks(request, encoder), *checks.empty_cell_remarks(models))
    size = None if used.omitted else reference.population_size
    return Joined(request, models, used.positions, size, remarks, spec.tilt.meaning(outcome))


def _read(request: Request) -> tuple[UsedRows, Profile, Gaps, list[str]]:
    """The rows of both sources that count, and remarks on those that have gaps."""
    reference, tables = request.reference, request.source.tables(request.columns)
    gaps = Gaps(frozenset(request.covariates if request.keeps_gaps else ()) - set(variables_of(request.outcome)))
    profile = encoding.profiler(request, gaps).profile(tables, request.missing)
    used = UsedRows.of(reference, request.covariates, "omit" if request.missing == "omit" else "raise")
    weights = reference.weights[used.positions]
    checks.check_levels(used.frame, weights, profile, reference.what)
    omitted = {reference.what: used.omitted, WHAT: profile.size - profile.complete}
    remarks = [f"Omitted {counted(n, 'row')} of {where} with missing values." for where, n in omitted.items() if n]
    if used.omitted and reference.population_size is not None:
        remarks.append("With survey rows omitted, population_size is not used: estimates divide by the sum of weights.")
    if extra := checks.extra_levels(used.frame[list(variables_of(request.right_sides.get("z", "1")))], profile):
        remarks += _extra_level_remarks(request, checks.extra_level_faults(extra, profile, reference.what))
        gaps = replace(gaps, unknown=extra)
        profile = encoding.profiler(request, gaps).profile(tables, "omit")
        checks.check_levels(used.frame, weights, profile, reference.what)
    if profile.incomplete:
        how = (
            "imputed from their other covariates"
            if request.missing == "impute"
            else "weighted by their other covariates"
        )
        remarks.append(f"Kept {counted(profile.incomplete, 'row')} of {WHAT} with a gap, {how}.")
    return used, profile, gaps, remarks


def _extra_level_remarks(request: Request, faults: list[str]) -> list[str]:
    """No propensity can be fitted to a level that the reference lacks, and balancing leaves it no weight."""
    if request.keeps_gaps:
        return [f"{fault} It is taken as missing." for fault in faults]
    if request.weighting != "balancing":
        raise DataError(f"{faults[0]} Merge it with another level, or make it missing and pass missing='omit'.")
    for fault in faults:
        warn(f"{fault} Those rows get no weight. Merge it with another level, or keep them with missing='level'.")
    return [f"{fault} Those rows have no weight; missing='level' would keep them." for fault in faults]


def _sampling(request: Request, used: UsedRows, profile: Profile, encoder: Encoder, tables: Batches[Table]) -> Sampling:
    source, reference = request.source, request.reference
    if source.design is not None:
        return DesignedRows(source.design, source.positions[tables.fold(encoder.complete)])
    fraction = profile.complete / reference.weights.sum()
    is_whole = reference.is_whole and not used.omitted and counts_units(reference, reference.weights[used.positions])
    # A propensity has a correction of its own at any fraction, and a learner has only the bootstrap.
    has_correction = request.fpc and request.method.weights in (None, "balancing") and not request.has_learner
    is_large = has_correction and is_whole and LARGE_FRACTION < fraction < 1
    return IndependentRows(request.fpc, float(fraction) if is_large else 0.0)


def _outcome_summary(request: Request, encoder: Encoder, profile: Profile, sample: Batches[Rows]) -> OutcomeSummary:
    if not isinstance(encoder.outcome, Terms):
        name, levels = encoder.outcome
        return OutcomeSummary.of_levels(name, levels, profile.levels[name])
    name = request.outcome.strip("`")
    if profile.outcome is not None and profile.outcome.name == name:
        return profile.outcome
    return sample.fold(lambda rows: OutcomeSummary.of(name, rows.y), OutcomeSummary.merge)


def _subsample(request: Request, encoder: Encoder, profile: Profile, sample: Batches[Rows]) -> Rows | None:
    """All of a small sample, and of a design, whose base weights the profile does not know."""
    if not request.needs_subsample or profile.subsample is None:
        return None
    if isinstance(sample, InMemory) and (profile.complete <= SUBSAMPLE_ROWS or encoder.frequency is not None):
        return cast(Rows, sample.item)
    rows = replace(encoder, fold=None).sample_rows(Table(profile.subsample))
    return replace(rows, frequency=profile.subsample.index.to_numpy(dtype=float))


def _remarks(request: Request, encoder: Encoder) -> list[str]:
    reference, remarks = request.reference, []
    if request.has_learner and request.weighting is None:
        remarks.append("The intervals leave out the learner's own bias, which method='doubly_robust' corrects.")
    if request.weighting == "balancing" and not reference.is_joint:
        remarks.append("The weights meet the margins alone, as in raking. Bias within their levels is not corrected.")
    if isinstance(reference, PopulationReference) and (parts := list(filter(None, [encoder.x, encoder.z]))):
        remarks += reference.unused([columns for part in parts for columns in part.terms.sources])
    if not reference.is_whole and request.method.weights is None:
        remarks.append(
            "The design is a subset. Unless the sample holds that subpopulation alone, or the model has the columns "
            "that define it, it differs here only through the model's covariates."
        )
    return remarks
