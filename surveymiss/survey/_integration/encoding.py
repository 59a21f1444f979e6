"""How each column is read, and the formulas that both sources share."""

from typing import Any

import pandas as pd

from surveymiss._core.errors import DataError
from surveymiss._core.formulas import Terms, declared_categorical, is_plain, term_factors, variables_of
from surveymiss.survey._designs.population import PopulationReference
from surveymiss.survey._integration.request import Request
from surveymiss.survey._integration.sample.gaps import Gaps
from surveymiss.survey._integration.sample.profile import Profile, Profiler
from surveymiss.survey._integration.sample.rows import Covariates, Encoder


def profiler(request: Request, gaps: Gaps) -> Profiler:
    outcome, texts = request.outcome, list(request.right_sides.values())
    bare = variables_of(outcome) if is_plain(outcome) else ()
    # Weights serve any outcome, but a model needs a number.
    may_be_categorical = request.model is None
    declared = [*texts, outcome] if may_be_categorical else texts
    return Profiler(
        request.columns,
        categorical=frozenset(name for text in declared for name in declared_categorical(text)) | _tabulated(request),
        numeric=frozenset([*(() if may_be_categorical else bare), *filter(None, [request.known_scale])]),
        outcome=bare[0] if len(bare) == 1 else None,
        gaps=gaps,
        takes_subsample=request.needs_subsample or not request.is_plain,
    )


def _tabulated(request: Request) -> frozenset[str]:
    """A margin is a table of levels, even if they are numbers, unless the formula does arithmetic with them."""
    if not isinstance(request.reference, PopulationReference):
        return frozenset()
    factors = [factor for text in request.right_sides.values() for term in term_factors(text) for factor in term]
    computed = {name for f in factors if f.eval_method.value != "lookup" for name in variables_of(f"{{{f.expr}}}")}
    return request.reference.categorical & set(request.covariates) - computed - {request.known_scale}


def encoder(request: Request, profile: Profile, gaps: Gaps, survey: pd.DataFrame) -> Encoder:
    template, texts = profile.template(with_rows=not request.is_plain), request.right_sides
    learnt: dict[str, Covariates] = {}

    def covariates(text: str | None, centred: bool = True) -> Covariates | None:
        if text is not None and text not in learnt:
            terms = Terms.learn(text, template)
            if not terms.names:
                raise DataError(f"The formula {text!r} has no terms. For a model without covariates, write 'y ~ 1'.")
            if isinstance(request.reference, PopulationReference):
                request.reference.require_means(terms)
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
    stand_ins = {name: template[name].iloc[0] for name in gaps.kept if profile.incomplete}
    omits = profile.complete < profile.size
    return Encoder(request.columns, outcome, x, z, s, request.known_scale, balanced, omits, gaps, stand_ins)


def _outcome(request: Request, profile: Profile, template: pd.DataFrame) -> Terms | tuple[str, tuple[Any, ...]]:
    names = variables_of(request.outcome)
    if request.model is None and is_plain(request.outcome) and len(names) == 1 and names[0] in profile.levels:
        return names[0], Terms.learn(request.outcome, template).levels[names[0]]
    response = Terms.learn(f"0 + {request.outcome}", template)
    if len(response.names) != 1:
        raise DataError(f"The left side of the formula must be one numeric outcome, unlike {request.outcome!r}.")
    return response
