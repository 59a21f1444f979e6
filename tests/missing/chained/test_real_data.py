"""Real data, as they come."""

import numpy as np
import pytest

from benchmarks import chained_data
from surveymiss import survey
from surveymiss.missing import ChainedEquations

pytestmark = pytest.mark.filterwarnings("ignore::surveymiss.DataWarning")


def test_a_questionnaire_keeps_its_slope():
    items = chained_data.bfi()
    gappy = items.mask(np.random.default_rng(1).random(items.shape) < 0.15)
    completed = ChainedEquations(gappy, cycles=4).impute(2, rng=1).long()
    slopes = [np.polyfit(frame["N1"], frame["N2"], 1)[0] for frame in (completed, items)]
    assert slopes[0] == pytest.approx(slopes[1], abs=0.025)


@pytest.mark.r
@pytest.mark.parametrize("name", ["boys", "selfreport", "walking", "popmis"])
def test_the_data_of_mice(name):
    from rpy2 import robjects

    import rbridge

    data = rbridge.from_r(robjects.r(f"mice::{name}"))
    completed = ChainedEquations(data, clusters="school" if name == "popmis" else None).impute(2, rng=1).long()
    for column in data:
        assert completed[column].isin(data[column].dropna()).all()
    if name == "boys":
        assert (completed["gen"][completed["age"] < 8] == "G5").mean() < 0.01


def test_no_man_is_pregnant(reference_data):
    data = chained_data.merged_nhanes()
    design = survey.Design(data, weights="WTINT2YR", strata="SDMVSTRA", clusters="SDMVPSU")
    where = {"RIDEXPRG": lambda d: (d["RIAGENDR"] == 2) & d["RIDAGEYR"].between(20, 44)}
    model = ChainedEquations(design, ["RIDEXPRG", "BMXBMI", "RIAGENDR", "RIDAGEYR"], where=where, cycles=2)
    completed = model.impute(1, rng=1)[0]
    assert completed["RIDEXPRG"].notna().equals(where["RIDEXPRG"](data))


@pytest.mark.slow
def test_the_merged_files_of_nhanes(reference_data):
    data = chained_data.merged_nhanes()[::5]
    model = ChainedEquations(data, cycles=2)
    completed = model.impute(1, rng=1)[0]
    assert model.left_out["SEQN"] == "an identifier"
    for column in set(data) - set(model.left_out):
        assert completed[column].isin(data[column].dropna()).all()
