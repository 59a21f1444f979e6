"""The mixed model, against dense algebra, exact integrals and lme4."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from surveymiss._models.random_effects.components import log_posterior
from surveymiss._models.random_effects.design import MixedDesign
from surveymiss._models.random_effects.equations import Equations, Layout, Solution
from surveymiss._models.random_effects.fit import fit_mixed


def design_of(x, *effects):
    codes = np.array([np.unique(effect, return_inverse=True)[1] for effect in effects])
    return MixedDesign(np.column_stack([np.ones(codes.shape[1]), *x]), codes, tuple(codes.max(axis=1) + 1))


@pytest.mark.parametrize("seed", range(4))
def test_nested_and_crossed_effects_give_what_dense_algebra_does(seed):
    rng = np.random.default_rng(seed)
    tract, age, sex = rng.integers(24, size=90), rng.integers(4, size=90), rng.integers(2, size=90)
    effects = [age, tract // 3, sex, tract, tract // 12][: seed + 2]
    design, sds = design_of(rng.normal(size=(2, 90)), *effects), rng.uniform(0.2, 2, len(effects))
    weights, y, prior = rng.uniform(0.5, 3, 90), rng.normal(size=90), np.array([0.01, 0.5, 2.0])
    equations = Equations(Layout(design), weights, weights * y, prior)
    solution = Solution(equations, sds)
    matrix = np.hstack(
        [design.fixed, *(np.eye(size)[codes] for size, codes in zip(design.sizes, design.codes, strict=True))]
    )

    def variances(sds):
        return np.concatenate([1 / prior, np.repeat(sds**2, design.sizes)])

    def likelihood(sds):
        return stats.multivariate_normal(cov=matrix * variances(sds) @ matrix.T + np.diag(1 / weights)).logpdf(y)

    covariance = np.linalg.inv(matrix.T * weights @ matrix + np.diag(1 / variances(sds)))
    loadings = solution.coefficients(np.eye(len(covariance))) - solution.mean[:, None]
    np.testing.assert_allclose(solution.mean, covariance @ matrix.T @ (weights * y), atol=1e-9)
    np.testing.assert_allclose(loadings @ loadings.T, covariance, atol=1e-9)
    np.testing.assert_allclose(solution.variances, covariance.diagonal())
    np.testing.assert_allclose(solution.predictor_variances(), (matrix @ covariance @ matrix.T).diagonal())
    change = Solution(equations, sds / 2).log_likelihood - solution.log_likelihood
    assert change == pytest.approx(likelihood(sds / 2) - likelihood(sds))


def test_the_sds_posterior_is_the_exact_one_in_the_eight_schools():
    """Rubin's coaching experiments, in units of 10 points, where the most likely variance is zero."""
    y, se = np.array([28, 8, -3, 7, -1, 1, 18, 12]) / 10, np.array([15, 10, 16, 11, 9, 11, 10, 18]) / 10
    sds = np.linspace(1e-4, 6, 3000)[:, None]
    precision = 1 / (se**2 + sds**2)
    centre = (precision @ y / precision.sum(axis=1))[:, None]
    density = stats.norm.pdf(y, centre, precision**-0.5).prod(axis=1) / np.sqrt(precision.sum(axis=1))
    density *= stats.halfnorm.pdf(sds[:, 0])
    density /= density.sum()
    shrinkage = (se**2 * precision)[:, :1]
    first = shrinkage * centre + (1 - shrinkage) * y[0]
    variance = (1 - shrinkage) * se[0] ** 2 + shrinkage**2 / precision.sum(axis=1)[:, None]

    fit = fit_mixed(MixedDesign(np.ones((8, 1)), np.arange(8)[None], (9,)), "linear", y, se**-2)
    draws = fit.posterior(40_000, np.random.default_rng(0))
    school = draws.coefficients[0] + draws.coefficients[1]
    assert draws.sds.mean() == pytest.approx((density @ sds)[0], rel=0.02)
    assert school.mean() == pytest.approx((density @ first)[0], abs=0.015)
    assert school.var() == pytest.approx((density @ (variance + first**2) - (density @ first) ** 2)[0], rel=0.03)
    assert draws.coefficients[-1].var() == pytest.approx((density @ sds**2)[0], rel=0.05)
    heights = [log_posterior(fit.equations, np.log(fit.sds) + step) for step in (-0.02, 0, 0.02)]
    assert heights[1] == max(heights)


def test_a_rare_outcomes_predictions_average_to_its_share():
    """With a flat prior on the intercept, that holds under the true posterior. About the mode it is too high."""
    rng = np.random.default_rng(0)
    rows, design = np.full(400, 15.0), design_of([], np.arange(400))
    y = rng.binomial(15, special.expit(-3.5 + rng.normal(size=400))) / rows
    draws = fit_mixed(design, "logistic", y, rows).posterior(1000, rng)
    assert special.expit(design.predictor(draws.coefficients)).mean() == pytest.approx(y.mean(), rel=0.03)


@pytest.mark.r
@pytest.mark.parametrize("family", ["linear", "logistic"])
def test_with_lme4s_variances_the_coefficients_are_its_own(family):
    from rpy2 import robjects

    import rbridge

    rng = np.random.default_rng(1)
    area, age, x = rng.integers(20, size=1200), rng.integers(5, size=1200), rng.normal(size=1200)
    y = 0.3 + 0.7 * x + 0.6 * rng.normal(size=20)[area] + 0.5 * rng.normal(size=5)[age] + rng.logistic(size=1200)
    y = y if family == "linear" else 1.0 * (y > 0)
    call = "lmer(y ~ x + (1 | area) + (1 | age), d)"
    call = call if family == "linear" else f"g{call[:-1]}, binomial)"
    theirs = robjects.r(
        f"""function(d) {{
          fit <- lme4::{call}
          list(c(lme4::fixef(fit), lme4::ranef(fit)$area[[1]], lme4::ranef(fit)$age[[1]]),
               sqrt(unlist(lme4::VarCorr(fit))[c("area", "age")]), sigma(fit), sqrt(diag(as.matrix(vcov(fit)))))
        }}"""
    )(rbridge.to_r(pd.DataFrame({"y": y, "x": x, "area": area, "age": age})))
    coefficients, sds, sigma, se = (np.array(list(part)) for part in theirs)
    fit = fit_mixed(design_of([x], area, age), family, y, np.full(1200, sigma[0] ** -2), sds=sds, slope_sd=np.inf)
    # lme4's logistic effects are modes, and ours are means. They differ by a few hundredths of a standard error.
    tolerance = 1e-7 if family == "linear" else 0.05
    assert (np.abs(fit.solution.mean - coefficients) < tolerance * np.sqrt(fit.solution.variances)).all()
    np.testing.assert_allclose(np.sqrt(fit.solution.variances[:2]), se, rtol=1e-7 if family == "linear" else 0.02)


@pytest.mark.parametrize("case", ["one or two rows in each area", "two events and wild covariates", "no variance"])
def test_hard_fits_converge_to_where_the_mean_score_is_zero(case):
    rng = np.random.default_rng(0)
    area, x = rng.integers(10 if "events" in case else 1000, size=1500), rng.standard_t(2, size=1500)
    latent = 4 * ("two rows" in case) * rng.normal(size=1000)[area] + x + rng.logistic(size=1500)
    y = 1.0 * (latent > (np.sort(latent)[-3] if "events" in case else 0))
    fit = fit_mixed(design_of([x / (2 * x.std())], area), "logistic", y, np.ones(1500))
    normals = stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None]
    expected = special.expit(fit.predictor + np.sqrt(fit.variance) * normals).mean(axis=0)
    assert expected.sum() == pytest.approx(y.sum(), abs=0.1 * np.sqrt(y.sum()))
