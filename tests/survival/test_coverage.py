"""Small seeded runs of benchmarks/cox_study.py. The bounds are those of chance at so few repetitions."""

import functools

import numpy as np
import pytest

from benchmarks import cox_study
from benchmarks.common import repeat

pytestmark = pytest.mark.simulation


@pytest.mark.parametrize("scenario", ["MAR times", "MAR causes"])
def test_a_clustered_survey_with_gaps(scenario):
    results = repeat(functools.partial(cox_study.in_a_survey, scenario), 40)
    table = cox_study.summarised(results, cox_study.ESTIMATES)
    assert table["coverage"].mean() > 90 and table["coverage"].min() >= 82.5
    assert table["bias / SD"].abs().max() < 0.55 and 0.85 < table["SE / SD"].mean() < 1.2


@pytest.mark.parametrize("is_survey", [False, True])
def test_predicted_and_adjusted_curves_and_delayed_entry(is_survey):
    table = cox_study.summarised(repeat(functools.partial(cox_study.of_curves, is_survey), 40), cox_study.CURVES)
    assert table["coverage"].mean() > 90 and table["coverage"].min() >= 82.5
    assert table["bias / SD"].abs().max() < 0.55 and 0.85 < table["SE / SD"].mean() < 1.2


def test_an_effect_after_informative_dropout():
    results = repeat(functools.partial(cox_study.after_dropout, "doubled", size=50_000), 12)
    errors, ses, hits = np.mean(results, axis=0)[:, :2]
    assert hits.min() >= 10 / 12 and (np.abs(errors) < ses).all()
