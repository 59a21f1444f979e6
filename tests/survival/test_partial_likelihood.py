"""Cox's likelihood against a literal loop over the event times, and its derivatives against differences."""

import numpy as np
import pytest

from surveymiss._models.cox import Cox
from surveymiss._models.risk_sets import RiskSets
from surveymiss._models.solver import minimise


def literal_loss(time, event, entry, strata, x, weights, point, ties):
    risks, loss = weights * np.exp(x @ point), 0.0
    for stratum, moment in set(zip(strata[event], time[event], strict=True)):
        at_risk = (strata == stratum) & (entry < moment) & (time >= moment)
        dying = at_risk & event & (time == moment)
        loss -= weights[dying] @ x[dying] @ point
        for step in range(dying.sum()):
            gone = step / dying.sum() * risks[dying].sum() * (ties == "efron")
            loss += weights[dying].mean() * np.log(risks[at_risk].sum() - gone)
    return loss


def slopes(function, at):
    return np.array([(function(at + step) - function(at - step)) / 2e-6 for step in 1e-6 * np.eye(len(at))])


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("seed", range(4))
def test_loss_and_derivatives(seed, ties):
    rng, n = np.random.default_rng(seed), 40
    time = rng.integers(1, 7, n) + (seed == 0) * rng.random(n)
    entry = np.minimum(rng.integers(0, 4, n), time) * (seed % 2)
    event, strata = rng.random(n) < 0.7, rng.choice([0, 1, 3], n) * (seed > 1)
    x, weights, point = rng.normal(size=(n, 2)), rng.uniform(0.2, 3, n), np.array([0.5, -0.8])
    model = Cox(RiskSets.of(time, event, entry=entry if seed % 2 else None, strata=strata), x, ties)
    loss, gradient, curvature = model.objective(weights, point)
    assert loss == pytest.approx(literal_loss(time, event, entry, strata, x, weights, point, ties))
    assert gradient == pytest.approx(slopes(lambda b: model.objective(weights, b)[0], point), abs=1e-6)
    assert curvature == pytest.approx(slopes(lambda b: model.objective(weights, b)[1], point), abs=1e-6)
    by_set, here = rng.normal(size=len(model.sets)), model.at(weights, point)
    assert model.scores(weights, point) == pytest.approx(
        slopes(lambda w: model.at(w, point).score(), weights), abs=1e-6
    )
    trend = slopes(lambda w: model.at(w, point).score(by_set), weights)
    assert here.score_residuals(by_set) == pytest.approx(trend, abs=1e-6)
    assert here.information(by_set) == pytest.approx(-slopes(lambda b: model.at(weights, b).score(by_set), point))
    hazards = slopes(lambda w: by_set @ model.at(w, point).hazard, weights)
    assert here.hazard_influence(by_set) == pytest.approx(hazards, abs=1e-6)


def test_six_rows_by_hand():
    """With r = exp(β), Breslow's likelihood is r/(3r + 3) · r/(r + 3)², which peaks where r² − 3r − 6 = 0."""
    sets = RiskSets.of(np.array([1.0, 1, 6, 6, 8, 9]), np.array([1, 0, 1, 1, 0, 1], dtype=bool))
    model, weights = Cox(sets, np.array([[1.0], [1], [1], [0], [0], [0]]), "breslow"), np.ones(6)
    point, r = minimise(lambda b: model.objective(weights, b), np.zeros(1), 6).point, (3 + 33**0.5) / 2
    assert np.exp(point) == pytest.approx([r])
    assert model.baseline_hazard(weights, point) == pytest.approx([1 / (3 * r + 3), 2 / (r + 3), 1])


@pytest.mark.parametrize(("count", "unit", "is_sorted"), [(600, 1, False), (3, 0.1, False), (3, 1, True)])
def test_many_strata_and_many_ties_take_other_paths_to_the_same_sums(count, unit, is_sorted):
    rng, n = np.random.default_rng(1), 30_000
    time, strata, values = rng.integers(0, 9, n) * float(unit), rng.integers(0, count, n), rng.random(n)
    time, strata = (np.sort(time), np.sort(strata)) if is_sorted else (time, strata)
    values[strata == 0] *= 1e18
    sets = RiskSets.of(time, rng.random(n) < 0.3, strata=strata)
    chosen = rng.integers(0, len(sets), 50)
    literal = [values[(strata == sets.strata[each]) & (time >= sets.times[each])].sum() for each in chosen]
    assert sets.risk_sums(values)[chosen] == pytest.approx(literal)
