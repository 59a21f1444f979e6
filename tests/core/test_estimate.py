import pickle

import numpy as np
import pytest

from surveymiss import Estimate
from surveymiss._inference.estimate import critical_values

LABELS = ["<script>x</script>", r"$\broken{ and $5", "_hidden"]


@pytest.fixture
def estimate():
    return Estimate(
        method="Mean of <y>",
        keys={"group": np.repeat(LABELS, 2), "at": np.tile([1.0, 2.0], 3)},
        estimate=[1, 2, 3, 4, 5, np.nan],
        se=0.5,
        lower=0,
        upper=6,
        note=[""] * 5 + ["no rows"],
    )


def test_printing_names_the_method_and_explains_nan(estimate):
    lines = repr(estimate).splitlines()
    assert lines[0] == "Mean of <y>; 95% intervals"
    assert lines[-2].split()[2] == "NaN"
    assert lines[-1] == "[1] no rows"


def test_labels_stay_text(estimate):
    assert "<script>" not in estimate._repr_html_()
    assert "&lt;y&gt;" in estimate._repr_html_()
    ax = estimate.plot()
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 3


def test_it_is_immutable_and_pickles(estimate):
    with pytest.raises(AttributeError):
        estimate.se = None
    with pytest.raises(ValueError, match="read-only"):
        estimate.estimate[0] = 0
    assert pickle.loads(pickle.dumps(estimate)).to_polars().equals(estimate.to_polars())


def test_t_quantiles_have_all_of_rs_digits():
    in_r = [6582.0356994007961, 12.706204736174694, 2.2621571627982049, 1.9599642217672049, 1.959963984540054]
    found = critical_values(0.95, np.array([0.3, 1, 9, 1e7, np.inf, 0]))
    np.testing.assert_allclose(found, [*in_r, np.nan], rtol=1e-13)
