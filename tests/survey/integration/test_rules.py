"""Each rule that widens an interval or steadies the weights, in a case that is worked by hand or by a slow formula."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from benchmarks import integration_samples
from benchmarks.common import repeat
from surveymiss import DataWarning, survey
from surveymiss._models.basis import Covariates, learn_basis
from surveymiss.survey._integration.methods import balanced
from surveymiss.survey._integration.sample import batches
from tests.survey.integration.common import fit_of, samples


def jackknife_variance(values):
    """Of a mean of equal weights, each with a leverage of 1/n."""
    return np.var(values) * len(values) / (len(values) - 1) ** 2


@pytest.mark.parametrize(("hits", "widened"), [(0, True), (4, True), (6, False)])
def test_a_share_that_under_five_rows_inform_is_widened_by_half_the_rule_of_three(hits, widened):
    sample = pd.DataFrame({"y": np.arange(100.0)})
    fit = survey.integrate("y ~ 1", survey.Population({"n": [1e6]}, counts="n"), sample, method="balanced")
    result = fit.cdf(hits - 0.5)
    assert result.se**2 == pytest.approx(jackknife_variance(sample["y"] < hits) + widened * 0.015**2)
    assert ("under five rows" in result.note[0]) == widened


def test_a_tail_that_the_sample_does_not_reach_is_widened_by_half_its_share():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.03, 1, 4000)
    sample = pd.DataFrame({"x": x, "y": x + 0.01 * rng.normal(size=len(x))})
    census = survey.Population({"x": np.linspace(0, 1, 1001)[1:] - 5e-4, "n": np.full(1000, 1e3)}, counts="n")
    result = survey.integrate("y ~ x", census, sample, method="balanced").cdf([0.07, 0.5, 0.95])
    # 3% of the population is below every row of the sample. The rest of the first SE is near 0.002.
    assert 0.015 < result.se[0] < 0.0155 and (result.se[1:] < 0.005).all()
    assert ["does not reach" in note for note in result.note] == [True, False, False]


def test_kim_and_hazizas_term_by_hand():
    # The propensity is taken as 1/2 for all, but is 3/4 where the errors are ±1, and 1/4 where they are ±3.
    x = np.repeat([-1.0, 0.0, 1.0], [25, 150, 25])
    sample = pd.DataFrame({"x": x, "y": np.where(x == 0, 1, 3) * np.resize([-1, 1], 200)})
    sample = pd.concat([sample, sample.assign(y=-sample["y"])])
    census = survey.Population({"x": [-1.0, 0.0, 1.0], "n": [200, 400, 200]}, counts="n")
    result = survey.integrate("y ~ x", census, sample, method="doubly_robust").mean()
    poisson = (1 - 1 / 2) * 2**2 * (300 * 1 + 100 * 9)
    lacking = (400 * 1 + 400 * 9) - 2 * (300 * 1 + 100 * 9)
    assert result.se**2 == pytest.approx((poisson + lacking) / 800**2)


def basis_of(levels, size, numeric=0):
    rng = np.random.default_rng(0)
    codes = [rng.integers(count, size=600) for count in levels]
    rows = Covariates(np.empty((600, 0)), np.column_stack([*codes, *rng.normal(size=(numeric, 600))]).astype(float))
    ones, kinds = np.ones(600), [False] * len(levels) + [True] * numeric
    return learn_basis(
        reference=rows, weights=ones, sample=rows, counts=ones, is_numeric=kinds, is_sampled=True, sample_size=size
    )


def test_the_ridge_of_splines_and_of_products():
    # Nine ramps; and 3×4 + 3×2 + 4×2 products.
    small, large = (basis_of([3, 4], size, numeric=1) for size in (156, 100_000))
    ridge = (3 + 200 * 35 / 156) * (1 / 156 + 1 / 600)
    np.testing.assert_allclose(small.penalty / small.variances, [ridge] * 9 + [2**4] * 26)
    np.testing.assert_allclose(large.penalty / large.variances, 3.07 * (1 / 100_000 + 1 / 600))


def test_the_caps_on_the_basis():
    wide = basis_of([], 3000, numeric=50)
    assert sum(map(len, wide.splines)) == 150 and wide.width == 150 + 144 and len(wide.left_out) == 41
    assert basis_of([10, 15], 3000).width == 150 and basis_of([10, 16], 3000).left_out == (0, 1)


def test_the_variance_is_near_the_jackknifes_with_uneven_weights():
    _, b = samples(sample_size=40)
    margins = survey.Population.from_margins(means={"x": -0.2})

    def mean(rows):
        return survey.integrate("y ~ x", margins, rows, method="balanced").mean()

    left_out = [mean(b.drop(index=row)).estimate[0] for row in b.index]
    assert mean(b).se ** 2 == pytest.approx(39 * np.var(left_out), rel=0.05)


@pytest.mark.parametrize("estimand", ["mean", "total", "cdf"])
def test_many_groups_are_as_few(monkeypatch, estimand):
    a, b = samples()
    fit, arguments = fit_of(a, b, method="balanced", tilt=0.1), [[0.0, 1.0]] * (estimand == "cdf")
    few = getattr(fit, estimand)(*arguments, by="g")
    monkeypatch.setattr(balanced, "_MANY_GROUPS", 1)
    many = getattr(fit, estimand)(*arguments, by="g")
    np.testing.assert_allclose(many.estimate, few.estimate)
    np.testing.assert_allclose(many.covariance, few.covariance, atol=1e-10 * few.se.max() ** 2)
    np.testing.assert_allclose(many.lower, few.lower, atol=0.01 * few.se.min())


@pytest.mark.parametrize(("method", "most"), [("residual", 6), ("balanced", 11), ("doubly_robust", 14)])
def test_the_passes_of_a_mean_and_seven_quantiles(monkeypatch, method, most):
    a, b = samples(0, 300, 60_000)
    passes, frames = [], batches.Streamed._frames
    monkeypatch.setattr(batches.Streamed, "_frames", lambda self: passes.append(1) or frames(self))
    fit = fit_of(a.assign(w=1e4), pl.from_pandas(b[["x", "y"]]).lazy(), "y ~ x", method=method)
    fit.mean(), fit.quantile([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
    assert len(passes) <= most


def test_a_typed_point_meets_a_single_precision_outcome():
    a, b = samples()
    b["y"] = np.resize([0.1, 0.7], len(b))
    for frame in (b, b.astype({"y": "float32"})):
        assert fit_of(a, frame, method="naive").cdf([0.1, 0.7]).estimate.tolist() == [0.5, 1]


def test_groups_that_nearly_match_are_warned_of():
    a, b = samples()
    with pytest.warns(DataWarning, match="nearly match"):
        fit_of(a, b.assign(h=np.resize(["North", "NORTH"], len(b))), method="naive").mean(by="h")


@pytest.mark.simulation
def test_the_se_of_a_poll_with_nine_covariates_is_near_its_sd():
    _, ses, _, sizes = np.array(repeat(integration_samples.simulated_poll_once, 8)).T
    # Under equal variances this is the SD, without the noise of so few repetitions.
    assert np.sqrt(np.mean(ses**2) / np.mean(1 / sizes)) == pytest.approx(1, abs=0.05)


@pytest.mark.simulation
@pytest.mark.parametrize("study", [integration_samples.clustered_once, integration_samples.register_once])
def test_coverage_with_clusters_and_with_a_register(study):
    errors, ses, hits = np.array(repeat(lambda seed: study("balanced", seed), 80)).T
    assert hits.mean() > 0.87 and 0.8 < np.sqrt(np.mean(ses**2) / np.mean(errors**2)) < 1.25
