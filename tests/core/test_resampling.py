import numpy as np
import pytest

from surveymiss import DataError, DataWarning
from surveymiss._inference.resampling import RowResampler, resample

VALUES = np.random.default_rng(0).normal(size=40)
MEAN = np.array([VALUES.mean()])


def mean(weights, rng):
    return np.array([np.average(VALUES, weights=weights)])


@pytest.mark.parametrize("positive", [False, True])
def test_bootstrap_se_of_a_mean_matches_the_formula(positive):
    replicates = resample(mean, MEAN, RowResampler(40, positive=positive), 3000, rng=1)
    assert replicates.se[0] == pytest.approx(VALUES.std() / np.sqrt(40), rel=0.05)


def test_one_seed_gives_one_result_whatever_the_workers():
    def statistic(weights, rng, values=VALUES):
        return np.array([weights @ values + rng.normal()])

    one, two = (resample(statistic, MEAN, RowResampler(40), 30, rng=1, n_jobs=n).draws for n in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_failed_replicates_are_counted():
    def fragile(weights, rng):
        if weights[0] == 0:
            raise DataError("Row 0 is needed.")
        return mean(weights, rng)

    with pytest.warns(DataWarning, match=r"\d+ of 50 replicates failed.*Row 0 is needed"):
        assert len(resample(fragile, MEAN, RowResampler(40), 50, rng=1).draws) < 50


def test_few_replicates_give_limits_no_narrower_than_t():
    found = resample(mean, MEAN, RowResampler(40), 5, rng=1)
    lower, upper = found.interval(MEAN, 0.95)
    assert lower <= MEAN - 2.776 * found.se and upper >= MEAN + 2.776 * found.se
