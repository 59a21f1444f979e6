"""From checked arguments to fitted models: read both sources, encode them alike, and fit."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, counted
from surveymiss._core.formulas import Terms, declared_categorical, is_plain, split_formula, variables_of
from surveymiss._core.frames import Table
from surveymiss._core.learners import seeded_copy
from surveymiss._core.options import as_generator
from surveymiss._core.types import IntArray, MissingRule, Seed
from surveymiss.survey._integration import checks
from surveymiss.survey._integration.methods.targets import Method, Targets
from surveymiss.survey._integration.models.fitted import Models, Selection, Specification
from surveymiss.survey._integration.models.tilt import OutcomeTilt
from surveymiss.survey._integration.references import Reference, UsedRows, require_known_means
from surveymiss.survey._integration.sample.batches import WHAT, Batches, InMemory
from surveymiss.survey._integration.sample.outcome_summary import OutcomeSummary
from surveymiss.survey._integration.sample.profile import SUBSAMPLE_ROWS, Profile, profile_sample
from surveymiss.survey._integration.sample.rows import Covariates, Encoder, Rows
from surveymiss.survey._integration.sample.source import Source


@dataclass(frozen=True)
class Request:
    """The arguments of `integrate`, checked and with their defaults. `weighting` is how to fit the weights."""

    formula: str
    reference: Reference
    source: Source
    method: Method
    model: Any
    scale: str | None
    selection: str | None
    weighting: Selection | None
    tilt: Any
    missing: MissingRule
    folds: int
    rng: Seed

    @property
    def has_learner(self) -> bool:
        return not isinstance(self.model, str | None)

    @property
    def outcome(self) -> str:
        return split_formula(self.formula)[0] or ""

    @property
    def known_scale(self) -> str | None:
        is_column = self.scale is not None and ("~" not in self.scale or self.scale in self.source.names)
        return self.scale if is_column else None

    @property
    def right_sides(self) -> dict[str, str]:
        """Of the outcome model, x; of the weights, z; and of the scale, s: those that the fit has."""
        covariates = split_formula(self.formula)[1]
        texts = {
            "x": covariates if self.model is not None else None,
            "z": _right_side(self.selection or covariates, "selection") if self.weighting else None,
            "s": _right_side(self.scale, "scale") if self.scale is not None and self.known_scale is None else None,
        }
        return {key: text for key, text in texts.items() if text is not None}

    @property
    def is_plain(self) -> bool:
        return all(map(is_plain, [self.outcome, *self.right_sides.values()]))

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that both sources must have."""
        names = [name for text in self.right_sides.values() for name in variables_of(text)]
        return tuple(dict.fromkeys([*names, *filter(None, [self.known_scale])]))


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
        """Whether the reference's weights sum to the population's size, as far as one can tell."""
        weights = self.models.weights
        if self.request.reference.is_sampled:
            return bool(weights.mean() > 1.02)
        return bool(weights.min() >= 1 or weights.sum() > 101)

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
    columns = tuple(dict.fromkeys([*variables_of(request.outcome), *request.covariates]))
    profile = _profile(request, columns)
    used = UsedRows.of(reference, request.covariates, request.missing)
    weights = reference.weights[used.positions]
    checks.check_overlap(used.frame, weights, profile, reference.what)
    if request.weighting is not None:
        weighted = used.frame[list(variables_of(request.right_sides["z"]))]
        checks.check_extra_levels(weighted, profile, reference.what, refuse=request.weighting != "balancing")
        checks.check_population(reference, used.positions, profile.complete, request.weighting != "balancing")

    encoder, model = _encoder(request, columns, profile, used.frame), request.model
    sample = source.tables(columns, encoder.width).then(encoder.sample_rows)
    if request.has_learner:
        source.require_memory("A model with fit and predict", encoder.width)
        assert isinstance(sample, InMemory)
        generator, fold = as_generator(request.rng), np.empty(profile.complete, dtype=np.intp)
        fold[sample.item.canonical_order()] = generator.permutation(profile.complete) % request.folds
        encoder, sample = replace(encoder, fold=fold), InMemory(replace(sample.item, fold=fold))
        model = seeded_copy(model, generator)
    elif encoder.x is not None and profile.complete <= len(encoder.x.shift):
        raise DataError(f"The model has {len(encoder.x.shift)} columns, and {WHAT} needs more rows than that.")

    name, levels = (request.outcome.strip("`"), None) if isinstance(encoder.outcome, Terms) else encoder.outcome
    outcome = OutcomeSummary.of(sample, name, levels)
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
    )
    models = Models(spec, encoder.rows(used.frame, np.full(len(weights), np.nan)), weights, sample)
    remarks = (*reference.remarks, *_remarks(request, used, profile), *checks.empty_cell_remarks(models))
    size = None if used.omitted else reference.population_size
    return Joined(request, models, used.positions, size, remarks, spec.tilt.meaning(outcome))


def _right_side(formula: str, argument: str) -> str:
    left, right = split_formula(formula)
    if left is not None:
        raise DataError(f"{argument}= takes a formula with no left side, such as '~ {right}'.")
    return right


def _needs_subsample(request: Request) -> bool:
    return request.weighting == "balancing" or (request.weighting is not None and request.model is not None)


def _profile(request: Request, columns: tuple[str, ...]) -> Profile:
    outcome, texts = request.outcome, list(request.right_sides.values())
    bare = frozenset(variables_of(outcome) if is_plain(outcome) else ())
    # Weights serve any outcome, but a model needs a number.
    may_be_categorical = request.model is None
    declared = [*texts, outcome] if may_be_categorical else texts
    return profile_sample(
        request.source.tables(columns),
        columns,
        categorical=frozenset(name for text in declared for name in declared_categorical(text)),
        numeric=frozenset([*(() if may_be_categorical else bare), *filter(None, [request.known_scale])]),
        outcomes=bare,
        missing=request.missing,
        subsample=_needs_subsample(request) or not request.is_plain,
    )


def _subsample(request: Request, encoder: Encoder, profile: Profile, sample: Batches[Rows]) -> Rows | None:
    """All of a small sample."""
    if not _needs_subsample(request) or profile.subsample is None:
        return None
    if isinstance(sample, InMemory) and profile.complete <= SUBSAMPLE_ROWS:
        return cast(Rows, sample.item)
    rows = replace(encoder, fold=None).sample_rows(Table(profile.subsample))
    return replace(rows, frequency=profile.subsample.index.to_numpy(dtype=float))


def _encoder(request: Request, columns: tuple[str, ...], profile: Profile, survey: pd.DataFrame) -> Encoder:
    template, texts = profile.template(with_rows=not request.is_plain), request.right_sides
    learnt: dict[str, Covariates] = {}

    def covariates(text: str | None, centred: bool = True) -> Covariates | None:
        if text is not None and text not in learnt:
            terms = Terms.learn(text, template)
            if not terms.names:
                raise DataError(f"The formula {text!r} has no terms. For a model without covariates, write 'y ~ 1'.")
            require_known_means(request.reference, terms)
            shift = terms.matrix(survey).mean(axis=0) * (centred and terms.has_intercept)
            shift[0] = 0
            learnt[text] = Covariates(terms, shift)
        return None if text is None else learnt[text]

    # A learner gets the covariates as they are, with no intercept.
    x = covariates(f"{texts['x']} - 1", centred=False) if request.has_learner else covariates(texts.get("x"))
    z, s = covariates(texts.get("z")), covariates(texts.get("s"))
    balanced: dict[str, tuple[Any, ...] | None] = {}
    if z is not None and request.weighting == "balancing":
        if not z.terms.has_intercept:
            raise DataError("Balancing weights always meet the population's size. Leave the formula's intercept in.")
        balanced = {name: z.terms.levels.get(name) for name in z.terms.variables}
    outcome = _outcome(request, profile, template)
    return Encoder(columns, outcome, x, z, s, request.known_scale, balanced, omits=profile.complete < profile.size)


def _outcome(request: Request, profile: Profile, template: pd.DataFrame) -> Terms | tuple[str, tuple[Any, ...]]:
    names = variables_of(request.outcome)
    if request.model is None and is_plain(request.outcome) and len(names) == 1 and names[0] in profile.levels:
        return names[0], Terms.learn(request.outcome, template).levels[names[0]]
    response = Terms.learn(f"0 + {request.outcome}", template)
    if len(response.names) != 1:
        raise DataError(f"The left side of the formula must be one numeric outcome, unlike {request.outcome!r}.")
    return response


def _remarks(request: Request, used: UsedRows, profile: Profile) -> list[str]:
    reference = request.reference
    remarks = [
        f"Omitted {counted(count, 'row')} of {where} with missing values."
        for count, where in ((used.omitted, reference.what), (profile.size - profile.complete, WHAT))
        if count
    ]
    if used.omitted and reference.population_size is not None:
        remarks.append("With survey rows omitted, population_size is not used: estimates divide by the sum of weights.")
    if request.has_learner and request.weighting is None:
        remarks.append("The intervals leave out the learner's own bias, which method='doubly_robust' corrects.")
    if request.weighting == "balancing" and not reference.is_joint:
        remarks.append("The weights meet the margins alone, as in raking. Bias within their levels is not corrected.")
    if not reference.is_whole and request.method.weights is None:
        remarks.append(
            "The design is a subset. Unless the sample holds that subpopulation alone, or the model has the columns "
            "that define it, it differs here only through the model's covariates."
        )
    return remarks
