"""Each constant of the default conditional model does what the manual's methods say."""

import numpy as np
import pandas as pd
import pytest

from surveymiss import missing
from surveymiss.missing._conditionals.classes import ImputationClasses
from surveymiss.missing._conditionals.shrinkage import shrinkage


def class_of_first(predicted):
    """The donors, by position, that a recipient with the lowest prediction can get."""
    rng, size = np.random.default_rng(0), len(predicted)
    classes = ImputationClasses(predicted, np.arange(size, dtype=float), np.ones(size), residual_sd=1.0)
    return np.unique(classes.values_at(predicted[:1], rng.random((1, 2000)), rng)).tolist()


@pytest.mark.parametrize(("donors", "expected"), [(60, 15), (900, 30)])
def test_a_class_has_15_donors_or_the_root_of_their_number(donors, expected):
    assert class_of_first(np.linspace(0, 1e-3, donors)) == list(range(expected))


def test_a_class_spans_less_than_six_tenths_of_a_residual_sd():
    # Each donor takes up 1/15 + 0.25/0.6 = 0.48 of a class, so the fourth is in the next.
    assert class_of_first(0.25 * np.arange(60)) == [0, 1, 2]


def test_a_recipient_with_few_neighbours_does_not_repeat_one_donor():
    rng = np.random.default_rng(0)
    donors = pd.DataFrame({"x": rng.normal(size=200), "y": rng.normal(size=200)})
    data = pd.concat([donors, pd.DataFrame({"x": [0.1] * 300})], ignore_index=True)
    model = missing.PatternMixture(data, "y", given="x", bandwidth={"x": 0.001})
    assert model.impute(proper=True, rng=1)[0]["y"][200:].std() > 0.8


@pytest.mark.parametrize(("slopes", "rows", "expected"), [(4, 40, 0), (4, 20, 1.5 / 21.5), (4, 10, 5.25 / 15.25)])
def test_the_ridge_by_hand(slopes, rows, expected):
    assert shrinkage(slopes, rows) == pytest.approx(expected)
