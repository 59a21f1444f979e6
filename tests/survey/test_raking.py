"""Raking within bounds, and margins that are rounded or overlap."""

import pickle

import numpy as np
import pytest

from surveymiss import DataError, datasets, survey
from tests.survey.designs import MARGINS, clustered, stratified
from tests.survey.people import SEXES, people, weighted

SCHOOLS = datasets.api()


@pytest.mark.parametrize(
    ("margins", "size"),
    [
        ({"stype": {"E": 72, "H": 12, "M": 17}, "sch_wide": {"No": 17, "Yes": 83}}, 100),
        ({"stype": MARGINS["stype"], "sch_wide": {"No": 0.17, "Yes": 0.83}}, 6194),
        ({"stype": MARGINS["stype"], "sch_wide": {"No": 1075, "Yes": 5138}}, 6213),
    ],
)
def test_rounded_margins_have_one_rule(margins, size):
    raked = stratified().rake(margins)
    matched = stratified().balance("~ stype + sch_wide", survey.Population.from_margins(margins))
    assert raked.weights().sum() == pytest.approx(size)
    np.testing.assert_allclose(raked.mean("api00").estimate, matched.mean("api00").estimate)
    assert all("Each was rescaled" in " ".join(each.mean("api00").remarks) for each in (raked, matched))


def test_overlapping_margins_that_differ_by_rounding_follow_the_later_one():
    crossed = SCHOOLS.value_counts(["stype", "awards"], normalize=True).round(2)
    design = stratified().rake({("stype", "awards"): crossed, "stype": MARGINS["stype"]})
    np.testing.assert_allclose(design.count(by="stype").estimate, list(MARGINS["stype"].values()))
    assert "was moved by up to" in repr(design)


def test_calibration_takes_overlapping_margins_whose_totals_agree():
    design, known = stratified().assign(high=lambda d: (d["stype"] == "H") * 1), [6194, 755, 1018, 3914069]
    plain = design.calibrate("~ stype + api99", known, bounds=(0.9, 1.1))
    repeated = design.calibrate("~ stype + api99 + high", [*known, 755], bounds=(0.9, 1.1))
    assert repeated.mean("api00").se == pytest.approx(plain.mean("api00").se)
    with pytest.raises(DataError, match="can only be 755, and not 800"):
        design.calibrate("~ stype + api99 + high", [*known, 800])


def test_raking_again_after_trimming_leaves_no_remark():
    trimmed = stratified().rake(MARGINS).trim(upper=40)
    assert "miss its totals" in repr(trimmed.mean("api00"))
    assert not trimmed.rake(MARGINS).trim(upper=42).rake(MARGINS).mean("api00").remarks


def test_raking_thousands_of_levels():
    data = people(4000).assign(county=np.arange(4000) % 500)
    design = weighted(data).rake({"county": dict.fromkeys(range(500), 2)} | SEXES, bounds=(0.1, 10))
    assert design.count(by="sex").estimate == pytest.approx([520, 480])
    assert pickle.loads(pickle.dumps(design)).count(by="sex").se.max() < 1e-6


def test_bounded_raking_is_calibration_within_the_bounds():
    design = clustered()
    raked, scale = design.rake(MARGINS, bounds=(0.75, 1.6)), 6194 / design.weights().sum()
    bounds = (0.75 * scale, 1.6 * scale)
    twin = design.calibrate("~ stype + sch_wide", [6194, 755, 1018, 5122], distance="raking", bounds=bounds)
    np.testing.assert_allclose(raked.weights(), twin.weights(), rtol=1e-9)
    assert raked.mean("api00").se == pytest.approx(twin.mean("api00").se, rel=1e-8)
