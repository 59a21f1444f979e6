"""A balanced fit with one of its covariates as the outcome, made from the fit's own basis and solution."""

from dataclasses import dataclass, replace

import numpy as np

from surveymiss._core.types import BoolArray
from surveymiss.survey._integration.joined import Joined
from surveymiss.survey._integration.models.balancing import Balancer
from surveymiss.survey._integration.models.fitted import Models
from surveymiss.survey._integration.models.tilt import OutcomeTilt
from surveymiss.survey._integration.sample.outcome_summary import OutcomeSummary
from surveymiss.survey._integration.sample.rows import Rows


@dataclass(frozen=True)
class _AsOutcome:
    covariate: int
    keeps_term: BoolArray

    def __call__(self, rows: Rows) -> Rows:
        return replace(rows, y=rows.covariates[:, self.covariate], z=rows.z[:, self.keeps_term])


def leaving_out(joined: Joined, name: str) -> Joined:
    """Unlike a new fit it keeps the other covariates' knots and products, and has no score. The sample has no gaps."""
    models, spec = joined.models, joined.models.spec
    assert models.balancing is not None and spec.encoder.z is not None
    terms, levels = spec.encoder.z.terms, spec.encoder.balanced[name]
    keeps_term = np.array([name not in sources for sources in terms.sources])
    as_outcome = _AsOutcome(list(spec.encoder.balanced).index(name), keeps_term)
    sample, start = models.sample.then(as_outcome), None if spec.start is None else as_outcome(spec.start)
    if levels is None:
        outcome = sample.fold(lambda rows: OutcomeSummary.of(name, rows.y), OutcomeSummary.merge)
    else:
        counts = sample.fold(lambda rows: np.bincount(rows.y.astype(np.intp), minlength=len(levels)))
        outcome = OutcomeSummary.of_levels(name, levels, dict(zip(levels, counts.tolist(), strict=True)))
    full = models.balancing
    basis, kept = full.basis.without(as_outcome.covariate, keeps_term[1:])
    near = replace(full, basis=basis, gamma=full.gamma[kept], curvature=full.curvature[np.ix_(kept, kept)])
    balancer = Balancer.of(basis, sample, start, full.size, np.array(terms.names)[keeps_term].tolist())
    spec = replace(spec, outcome=outcome, subsample=start, tilt=OutcomeTilt())
    return replace(joined, models=Models(spec, as_outcome(models.survey), models.weights, sample, balancer, near))
