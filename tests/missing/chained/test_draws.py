"""The draws themselves, against textbook posteriors and literal slow versions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from surveymiss import survey
from surveymiss.missing import ChainedEquations
from surveymiss.missing._chained.conditionals.categories import Logistic, MultinomialLogistic, ProportionalOdds
from surveymiss.missing._chained.conditionals.linear import Gaussian
from surveymiss.missing._chained.conditionals.matching import Matching
from surveymiss.missing._chained.outcome import OutcomeModel
from surveymiss.missing._chained.search import searchsorted
from surveymiss.missing._chained.state import State, regression_on
from surveymiss.missing._chained.variables import Variable


def regression(y, x, new, weights=None, categorical=False):
    variable = Variable.of("y", pd.Series(y), categorical=categorical)
    rows = np.arange(len(y) + len(new))
    features = np.vstack([np.ones(len(rows)), np.concatenate([x, new]).T])
    weights = np.ones(len(y)) if weights is None else weights
    return regression_on(variable, features, rows[: len(y)], rows[len(y) :], variable.original, weights)


def draws(model, problem, count):
    rng, found = np.random.default_rng(1), []
    for _ in range(count):
        model.fit(problem, rng)
        found.append(model.sample(rng))
    return np.array(found)


def test_gaussian_draws_follow_the_t_prediction_interval():
    import statsmodels.api as sm

    rng = np.random.default_rng(0)
    x, new = 2 * rng.normal(size=(10, 2)), np.array([[5.0, -4.0]])
    y = 50 + x @ [3, 1] + 4 * rng.normal(size=10)
    theirs = sm.OLS(y, sm.add_constant(x)).fit().get_prediction([1, *new[0]])
    found = draws(Gaussian((-np.inf, np.inf)), regression(y, x, new), 3000)[:, 0]
    scores = (found - theirs.predicted_mean) / theirs.se_obs
    assert stats.kstest(scores, stats.t(7).cdf).pvalue > 0.01
    assert scores.var() == pytest.approx(7 / 5, rel=0.12)


def test_matching_takes_each_of_the_nearest_donors_equally_often():
    x = np.array([-9, -4, -2.5, -1, 0.2, 1.1, 3, 3.4, 7, 12])[:, None] * 100
    new = np.array([[-2000], [40], [290]])
    found = draws(Matching(3), regression(x[:, 0], x, new), 600)
    for own, point in zip(found.T, new[:, 0], strict=True):
        values, counts = np.unique(own, return_counts=True)
        assert set(values) == set(x[np.argsort(np.abs(x[:, 0] - point))[:3], 0])
        assert counts / 600 == pytest.approx([1 / 3] * 3, abs=0.06)


def test_matching_draws_the_slope_that_the_donors_leave_in_doubt():
    """The first predictor ranks the donors. The second has the slope 0, give or take what least squares says."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(400, 2))
    y = 3 * x[:, 0] + rng.normal(size=400)
    new = np.column_stack([rng.normal(size=400) / 2, np.full(400, 8.0)])
    assert draws(Matching(5), regression(y, x, new), 200).mean(axis=1).std() == pytest.approx(8 / 400**0.5, rel=0.2)


def test_few_rows_give_the_posterior_of_the_ridge_model():
    """The literal mixture over the share explained, from the rows' own covariance matrix."""
    rng = np.random.default_rng(0)
    x, y, new = rng.normal(size=(12, 20)), rng.normal(size=12), 3 * rng.normal(size=(1, 20))
    centred, point, deviations = x - x.mean(axis=0), new[0] - x.mean(axis=0), y - y.mean()
    parts = []
    for explained in np.linspace(0.01, 0.99, 50):
        prior = explained / (1 - explained) / 20
        covariance = np.eye(12) + prior * centred @ centred.T
        inverse, cross = np.linalg.inv(covariance), prior * centred @ point
        squares = deviations @ inverse @ deviations
        spread = 1 + 1 / 12 + prior * point @ point - cross @ inverse @ cross
        chance = np.linalg.det(covariance) ** -0.5 * squares ** (-11 / 2)
        parts.append((chance, cross @ inverse @ deviations, spread * squares / 9))
    chances, means, variances = np.array(parts).T
    expected = np.average(variances, weights=chances) + np.cov(means, aweights=chances, ddof=0)
    assert draws(Gaussian((-np.inf, np.inf)), regression(y, x, new), 2000).var() == pytest.approx(expected, rel=0.15)


def test_the_analysis_model_is_drawn_with_its_standard_error():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    y = x + rng.normal(size=100)
    sampler = ChainedEquations({"x": x, "y": y}, analysis="y ~ x")._sampler
    state = State(sampler.problem, 0, sampler.starts[0])
    model, cells, slopes = OutcomeModel(sampler.plan.analysis, (), state), state.cells(np.arange(2)), []
    cells[0] = np.array([0.0, 1.0])
    for _ in range(300):
        model.draw(rng)
        slopes.append(np.diff(model.part(cells)) * y.std())
    assert np.std(slopes) == pytest.approx(stats.linregress(x, y).stderr, rel=0.15)


def test_tied_donors_all_share_and_are_drawn_with_their_weights():
    y, none = np.repeat([0.0, 9.0], 20), np.empty((40, 0))
    assert draws(Matching(5), regression(y, none, none), 200).mean() == pytest.approx(4.5, abs=0.25)
    weighted = regression(y, none, none, np.repeat([1.0, 2.0], 20))
    assert draws(Matching(5), weighted, 200).mean() == pytest.approx(6, abs=0.25)


@pytest.mark.parametrize("model", [Matching(5), Logistic(), ProportionalOdds(), MultinomialLogistic()])
def test_imputed_shares_vary_as_the_beta_binomial(model):
    """The posterior's variance and the new rows' own: an improper draw would have half as much."""
    y, none = np.repeat([0.0, 1.0], [60, 40]), np.empty((100, 0))
    shares = draws(model, regression(y, none, none, categorical=True), 400).mean(axis=1)
    assert shares.mean() == pytest.approx(0.4, abs=0.012)
    assert shares.var() == pytest.approx(stats.betabinom(100, 40, 60).var() / 100**2, rel=0.2)


def test_logistic_slopes_are_drawn_too():
    y, x = np.tile(np.repeat([0.0, 1.0], [30, 20]), 2), np.repeat([[-1.0], [1.0]], 50, axis=0)
    found = draws(Logistic(), regression(y, x, x, categorical=True), 400)
    differences = found[:, :50].mean(axis=1) - found[:, 50:].mean(axis=1)
    assert differences.var() == pytest.approx(2 * stats.betabinom(50, 20, 30).var() / 50**2, rel=0.2)


def test_unequal_weights_widen_the_posterior_as_kish_says():
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=400), np.tile([1.0, 1, 1, 9], 100)
    problem = regression(y, np.empty((400, 0)), np.empty((2000, 0)), weights)
    means = draws(Gaussian((-np.inf, np.inf)), problem, 500).mean(axis=1)
    expected = np.cov(y, aweights=weights) * (weights @ weights / weights.sum() ** 2 + 1 / 2000)
    assert means.var() == pytest.approx(expected, rel=0.2)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("size", [0, 1, 2, 50])
def test_the_quick_search_is_numpys(size, side):
    rng = np.random.default_rng(size)
    edges = np.sort(rng.lognormal(size=size).round(1))
    points = np.concatenate([edges, rng.normal(1, 9, 500 - size)]).reshape(5, 100)
    assert (searchsorted(edges, points, side) == np.searchsorted(edges, points, side)).all()


def test_the_running_cross_products_are_those_of_the_donors():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=list("abc")).assign(k=rng.choice(list("xyz"), 60))
    data = data.mask(rng.random(data.shape) < 0.2).assign(w=rng.integers(4, size=60))
    model = ChainedEquations(survey.Design(data, weights="w"), derived={"ab": lambda d: d["a"] * d["b"]})
    state = State(model._sampler.problem, 0, model._sampler.starts[0])
    for v in (0, 3, 1, 2, 0):
        gaps = np.flatnonzero(state.unknown[v])
        found = state.regression(
            2, (0, 1, 3, 4), ~state.unknown[2] & state.has_weight, np.flatnonzero(state.unknown[2])
        )
        both = np.vstack([found.matrix, found.target])
        assert found.shortcut is not None
        assert found.moments() == pytest.approx((both * found.weights) @ both.T)
        state.set(v, gaps, rng.integers(3, size=len(gaps)).astype(float))
