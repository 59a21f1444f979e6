"""Variables that the reference knows and the model leaves out."""

import functools

import numpy as np
import pandas as pd
import pytest

from benchmarks import integration_real
from benchmarks.common import repeat
from surveymiss import DataError, DataWarning, survey
from surveymiss.survey._integration import benchmarks
from tests.survey.integration.common import samples

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(RNG.normal(size=(30_000, 4)), columns=["x", "keen", "height", "y"])
PEOPLE = PEOPLE.assign(y=PEOPLE["x"] + PEOPLE["y"], owns=RNG.choice(["no", "yes"], len(PEOPLE)))
SAMPLE = PEOPLE[RNG.random(len(PEOPLE)) < 0.05 * np.exp(0.3 * PEOPLE["x"] + 0.4 * PEOPLE["keen"])]


def fit_to(sample=SAMPLE, formula="y ~ x", **options):
    return survey.integrate(formula, survey.Population(PEOPLE), sample, **{"method": "balanced"} | options)


def test_a_benchmark_that_drives_selection_is_flagged_and_its_tilt_is_found():
    table = fit_to().check_benchmarks(["keen", "height", "owns"]).to_pandas().set_index("benchmark")
    assert table["flagged"].to_dict() == {"keen": True, "height": False, "owns=yes": False}
    assert table.loc["keen", "known"] == pytest.approx(PEOPLE["keen"].mean())
    assert table.loc["keen", "tilt"] == pytest.approx(-0.4, abs=0.08)
    untilted, explained = (fit_to(formula="keen ~ x", tilt=tilt).mean() for tilt in (0, table.loc["keen", "tilt"]))
    assert (table.loc["keen", "estimate"], table.loc["keen", "se"]) == pytest.approx(
        (untilted.estimate[0], untilted.se[0])
    )
    assert explained.estimate == pytest.approx(PEOPLE["keen"].mean(), abs=1e-6)


def test_with_no_columns_each_covariate_is_left_out_in_turn():
    table = fit_to(formula="y ~ x + keen + height").check_benchmarks().to_pandas()
    assert dict(zip(table["benchmark"], table["flagged"], strict=True)) == {"x": True, "keen": True, "height": False}


def test_the_range_spans_the_fits_under_the_strongest_tilt_in_either_direction():
    check = fit_to().check_benchmarks(["keen", "height"])
    low, high = (fit_to(tilt=sign * check.strongest / SAMPLE["y"].std(ddof=0)).mean() for sign in (-1, 1))
    row = check.range().to_pandas().iloc[0]
    expected = [low.estimate[0], high.estimate[0], low.lower[0], high.upper[0]]
    np.testing.assert_allclose(row[["lowest", "highest", "lower", "upper"]].astype(float), expected, rtol=1e-6)
    assert "no confidence interval" in repr(check.range())
    assert [label.get_text() for label in check.plot().get_yticklabels()] == ["keen", "height"]


def test_a_mean_among_the_margins_is_a_benchmark():
    margins = survey.Population.from_margins(means=PEOPLE[["x", "keen"]].mean().to_dict())
    table = survey.integrate("y ~ x", margins, SAMPLE, method="balanced").check_benchmarks("keen").to_pandas()
    assert table["flagged"].item() and table["known"].item() == pytest.approx(PEOPLE["keen"].mean())


@pytest.mark.simulation
def test_under_mar_benchmarks_are_flagged_at_the_nominal_rate():
    # 120 repetitions give an SE of 2 points.
    assert 0.005 < np.mean(repeat(functools.partial(integration_real.flagged_once, "api00", "bend"), 120)) < 0.11


@pytest.mark.parametrize(
    ("make", "column", "message"),
    [
        (fit_to, "x", "already has 'x'"),
        (fit_to, "y", "already has 'y'"),
        (fit_to, "heigth", "Did you mean 'height'"),
        (lambda: fit_to(SAMPLE.assign(owns=SAMPLE["owns"].str.upper())), "owns", "coded differently"),
        (lambda: fit_to(SAMPLE.assign(owns=1 * (SAMPLE["owns"] == "yes"))), "owns", "coded differently"),
        (lambda: fit_to(method="residual"), "keen", "cannot take a tilt"),
    ],
)
def test_bad_benchmarks(make, column, message):
    with pytest.raises(DataError, match=message):
        make().check_benchmarks(column)


def test_a_benchmark_in_other_units_gets_a_warning():
    with pytest.warns(DataWarning, match="may be coded differently"):
        fit_to(SAMPLE.assign(height=100 * SAMPLE["height"])).check_benchmarks("height")


@pytest.mark.parametrize("margins", [True, False])
def test_leaving_a_covariate_out_of_the_basis_agrees_with_a_new_fit(monkeypatch, margins):
    a, b = (frame.assign(v=frame["x"] + np.sin(frame.index)) for frame in samples(1, 600, 1500))
    reference = survey.Design(a, weights="w")
    if margins:
        reference = survey.Population.from_margins({"g": {"a": 3, "b": 3, "c": 4}}, means={"x": 0, "v": 0.05})
    fit = survey.integrate("y ~ x + g + v", reference, b, method="balanced")
    refitted = fit.check_benchmarks().to_pandas()
    monkeypatch.setattr(benchmarks, "_MOST_REFITS", 0)
    shared = fit.check_benchmarks().to_pandas()
    # With margins there is no basis to learn. Otherwise a new fit has a score, and a slightly different ridge.
    assert (np.abs(shared["estimate"] - refitted["estimate"]) < (1e-6 if margins else 0.5) * refitted["se"]).all()
    np.testing.assert_allclose(shared["se"], refitted["se"], rtol=1e-6 if margins else 0.1)
    np.testing.assert_allclose(shared["tilt"], refitted["tilt"], atol=1e-5 if margins else 0.05)
