"""The ordinal and multinomial likelihoods, against statsmodels and against their own numerical derivatives."""

from functools import partial

import numpy as np
import pytest

from surveymiss._models.multinomial import Multinomial
from surveymiss._models.ordinal import Ordinal
from surveymiss._models.solver import minimise


def rows(levels, size=300):
    rng = np.random.default_rng(levels)
    x = rng.normal(size=(size, 2))
    codes = np.digitize(x @ [1, -0.5] + rng.logistic(size=size), np.linspace(-1, 1.5, levels - 1))
    return x, codes, rng.integers(0, 4, size).astype(float)


def fitted(model, weights):
    found = minimise(partial(model.objective, weights), model.start(weights), weights.sum())
    assert found.converged
    return found


def test_a_weighted_ordinal_fit_is_statsmodels_fit_of_repeated_rows():
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    x, codes, weights = rows(4)
    repeated = np.repeat(np.arange(len(x)), weights.astype(int))
    theirs = OrderedModel(codes[repeated], x[repeated], distr="logit").fit(method="newton", disp=0)
    model = Ordinal(x, codes, 4)
    ours = fitted(model, weights)
    assert model.probabilities(ours.point, x[:9]) == pytest.approx(theirs.predict(x[:9]), abs=1e-6)
    assert np.sqrt(ours.inverse_curvature.diagonal()[:3]) == pytest.approx(theirs.bse[:3], rel=1e-4)


def test_a_weighted_multinomial_fit_is_statsmodels_fit_of_repeated_rows():
    from statsmodels.discrete.discrete_model import MNLogit

    x, codes, weights = rows(4)
    x, repeated = np.column_stack([np.ones(len(x)), x]), np.repeat(np.arange(len(x)), weights.astype(int))
    theirs = MNLogit(codes[repeated], x[repeated]).fit(disp=0)
    ours = fitted(Multinomial(x, codes, 4), weights)
    assert ours.point == pytest.approx(theirs.params.T.ravel())
    assert ours.inverse_curvature == pytest.approx(theirs.cov_params())


@pytest.mark.parametrize("levels", [2, 3, 5])
@pytest.mark.parametrize("likelihood", [Ordinal, Multinomial])
def test_derivatives(likelihood, levels):
    x, codes, weights = rows(levels)
    model = likelihood(x, codes, levels)
    point = model.start(weights) + 0.3
    loss, gradient, curvature = model.objective(weights, point)
    assert loss == pytest.approx(-weights @ np.log(model.probabilities(point)[np.arange(len(x)), codes]))
    assert -weights @ model.scores(weights, point) == pytest.approx(gradient)
    for index, step in enumerate(1e-5 * np.eye(len(point))):
        up, down = model.objective(weights, point + step), model.objective(weights, point - step)
        assert (up[0] - down[0]) / 2e-5 == pytest.approx(gradient[index], abs=1e-5)
        assert (up[1] - down[1]) / 2e-5 == pytest.approx(curvature[index], abs=1e-5)


@pytest.mark.parametrize("likelihood", [Ordinal, Multinomial])
def test_a_row_of_no_weight_may_be_extreme(likelihood):
    x, codes, weights = rows(3)
    before = fitted(likelihood(x, codes, 3), weights).point
    x[weights == 0] *= 1e6
    assert fitted(likelihood(x, codes, 3), weights).point == pytest.approx(before)
