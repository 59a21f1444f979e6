"""A sample with base weights, clusters, imputations or much of the population."""

import numpy as np
import pandas as pd
import pytest

from surveymiss import DataError, Imputations, missing, survey
from tests.survey.integration.common import fit_of, samples

pytestmark = [
    pytest.mark.filterwarnings("ignore:The residuals' distribution:surveymiss.DataWarning"),
    pytest.mark.filterwarnings("ignore:No weights, probabilities:surveymiss.DataWarning"),
]

OPTIONS = [
    {"method": "residual"},
    {"method": "residual", "scale": "~ x"},
    {"method": "plugin"},
    {"method": "ipw"},
    {"method": "ipw", "propensity": "calibration"},
    {"method": "doubly_robust"},
    {"method": "naive"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_base_weight_counts_as_so_many_copies_in_one_cluster(options):
    a, b = samples(sample_size=200)
    # Propensities this small do not depend on whether the copies or the rows are counted.
    a, b = a.assign(w=1e6 * a["w"]), b.assign(copies=1 + 2 * (b["y"] > 1), row=b.index)
    copied = b.loc[b.index.repeat(b["copies"])]
    weighted, clustered, plain = (
        fit_of(a, sample, **options)
        for sample in (survey.Design(b, weights="copies"), survey.Design(copied, clusters="row"), copied)
    )
    for call in (lambda fit: fit.mean(by="g"), lambda fit: fit.cdf([0.0, 1.5])):
        np.testing.assert_allclose(call(weighted).estimate, call(plain).estimate, rtol=1e-5)
    np.testing.assert_allclose(weighted.mean(by="g").se, clustered.mean(by="g").se, rtol=1e-5)
    # The kernel's bandwidth follows the count of rows.
    np.testing.assert_allclose(weighted.cdf([0.0, 1.5]).se, clustered.cdf([0.0, 1.5]).se, rtol=0.02)


@pytest.mark.parametrize("options", [*OPTIONS, {"method": "balanced"}], ids=str)
def test_a_design_of_independent_rows_is_the_frame(options):
    a, b = samples()
    as_design, as_frame = (fit_of(a, sample, **options) for sample in (survey.Design(b), b))
    for call in (lambda fit: fit.mean(by="g"), lambda fit: fit.cdf(0.5)):
        np.testing.assert_allclose(call(as_design).estimate, call(as_frame).estimate)
        # They differ by n/(n − 1), and a propensity's 1 − π.
        np.testing.assert_allclose(call(as_design).se, call(as_frame).se, rtol=0.01)


def clustered(b):
    frame = b.assign(d=1 + b.index % 4, psu=b.index % 20, stratum=b.index % 2)
    return survey.Design(frame, weights="d", clusters="psu", strata="stratum")


@pytest.mark.parametrize("replicated", [False, True])
def test_with_one_category_it_is_the_designs_own_poststratified_mean(replicated):
    a, b = samples()
    design, census = clustered(b), survey.Population(a, counts="w")
    theirs = design.poststratify("g", a.groupby("g")["w"].sum().to_dict())
    design = design.to_replicates("jackknife") if replicated else design
    result = survey.integrate("y ~ g", census, design, method="plugin").mean()
    assert result.estimate == pytest.approx(theirs.mean("y").estimate)
    assert result.se == pytest.approx(theirs.mean("y").se)
    assert result.df == pytest.approx(18)
    margins = survey.Population.from_margins({"g": a.groupby("g")["w"].sum()})
    balanced = survey.integrate("y ~ g", margins, design, method="balanced")
    np.testing.assert_allclose(balanced.weights(), theirs.weights())
    assert balanced.mean().se == pytest.approx(theirs.mean("y").se, rel=0.02)
    assert balanced.mean(df="design").df == 18


def test_the_naive_estimator_of_a_subset_is_the_designs_own():
    a, b = samples()
    design = clustered(b).subset(b["x"] > 0)
    ours, theirs = fit_of(a, design, method="naive").mean(by="g"), design.mean("y", by="g")
    np.testing.assert_allclose([ours.estimate, ours.se], [theirs.estimate, theirs.se])
    assert (fit_of(a, design, "y ~ g", method="balanced").weights() > 0).tolist() == (b["x"] > 0).tolist()


def test_coefficients_have_the_designs_standard_errors():
    a, b = samples()
    np.testing.assert_allclose(fit_of(a, clustered(b)).summary().to_pandas()["se"], clustered(b).glm("y ~ x + g").se)


def test_a_group_in_one_cluster_has_no_interval():
    a, b = samples()
    design = survey.Design(b.assign(psu=b.index % 10, h=b.index % 10 == 0), clusters="psu")
    result = fit_of(a, design, method="ipw").mean(by="h")
    assert np.isnan(result.lower).tolist() == [False, True] and "one PSU" in result.note[1]


def test_what_a_design_cannot_do_names_what_can():
    a, b = samples()
    fit = fit_of(a, clustered(b), method="balanced")
    with pytest.raises(DataError, match="to_replicates"):
        fit.mean(variance="bootstrap")
    with pytest.raises(DataError, match=r"balance\(formula"):
        fit.to_design()


def test_imputations_of_the_sample_are_pooled():
    a, b = samples()
    frames = [b.assign(x=b["x"].mask(b.index < 80, np.random.default_rng(seed).normal(size=400))) for seed in range(3)]
    fit = fit_of(a, Imputations.from_frames(frames), method="balanced")
    means = [fit_of(a, frame, method="balanced").mean() for frame in frames]
    estimates, variances = (np.array([getattr(each, name)[0] for each in means]) for name in ("estimate", "se"))
    assert fit.mean().estimate == pytest.approx(estimates.mean())
    assert fit.mean().se ** 2 == pytest.approx(np.mean(variances**2) + 4 / 3 * estimates.var(ddof=1))
    assert missing.sensitivity(fit, "mean", tilt=[0, 0.1]).to_pandas()["se"][0] == pytest.approx(fit.mean().se[0])
    with pytest.raises(DataError, match="integrate one"):
        fit.weights()


@pytest.mark.parametrize("method", ["balanced", "residual", "plugin"])
def test_a_register_has_the_textbook_correction_of_a_stratified_sample(method):
    _, b = samples(sample_size=3000)
    cells = b.groupby("g")["y"].agg(["size", "var"]).assign(fraction=[0.7, 0.8, 0.9])
    counts = cells["size"] / cells["fraction"]
    census = survey.Population(pd.DataFrame({"g": cells.index, "n": counts}), counts="n")
    parts = (counts / counts.sum()) ** 2 * cells["var"] / cells["size"]
    result = survey.integrate("y ~ g", census, b, method=method).mean()
    # No row's correction is below half of the whole sample's.
    corrections = np.maximum(1 - cells["fraction"], (1 - 3000 / counts.sum()) / 2)
    assert result.se**2 == pytest.approx(parts @ corrections, rel=0.005)
    assert "79% of the population" in " ".join(result.remarks)
    uncorrected = survey.integrate("y ~ g", census, b, method=method, fpc=False).mean()
    assert uncorrected.se**2 == pytest.approx(parts.sum(), rel=0.005)


def test_a_registers_bootstrap_has_the_correction_too():
    _, b = samples()
    fit = survey.integrate("y ~ g", survey.Population(pd.concat([b, b[:100]])), b, method="balanced")
    assert fit.mean(variance="bootstrap", replicates=200, rng=1).se == pytest.approx(fit.mean().se, rel=0.15)


@pytest.mark.parametrize("counts", [{"a": 30, "b": 30, "c": 40}, {"a": 100, "b": 100, "c": 100}])
def test_shares_or_counts_below_the_samples_own_give_no_correction(counts):
    _, b = samples(sample_size=90 if counts["a"] == 30 else 400)
    margins = survey.Population.from_margins({"g": counts})
    with_it, without = (survey.integrate("y ~ g", margins, b, method="balanced", fpc=fpc) for fpc in (True, False))
    assert with_it.mean().se == without.mean().se


@pytest.mark.parametrize("method", ["ipw", "doubly_robust"])
def test_the_variance_is_that_of_each_clusters_numerical_derivative(method):
    a, b = samples(sample_size=120)
    b = b.assign(d=1.0 + b.index % 6, psu=b.index % 6, y=b["y"] + 5)
    # A third take part, so that the propensities are far from their logarithms' straight line.
    census = survey.Population(a.assign(n=2.4), counts="n")

    def total(factors):
        design = survey.Design(b.assign(d=b["d"] * factors[b["psu"]]), weights="d", clusters="psu")
        return survey.integrate("y ~ x", census, design, method=method).total()

    result = total(np.ones(6))
    slopes = np.array([total(1 + 1e-6 * step).estimate[0] - result.estimate[0] for step in np.eye(6)]) / 1e-6
    assert result.se**2 == pytest.approx(6 / 5 * slopes @ slopes, rel=1e-4)


def test_a_group_that_a_registers_model_lacks_keeps_its_own_residuals():
    b = samples()[1]
    census = survey.Population({"h": ["few", "many"], "n": [300, 500]}, counts="n")
    result = survey.integrate("y ~ 1", census, b).mean(by="h")
    # The sample's mean less a group's is its error for everyone, less the group's own departure from everyone.
    expected = b["y"].var(ddof=0) * ((1 / 400 - 1 / 800) + (1 / np.array([300, 500]) - 1 / 800))
    np.testing.assert_allclose(result.se**2, expected)
