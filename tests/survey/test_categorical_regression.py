"""Ordinal and multinomial regressions; empty cells; margins of several columns; and regressions as they are saved."""

import numpy as np
import pandas as pd
import pytest
import scipy

import surveymiss
from surveymiss import DataError, survey
from tests.core.test_saving import cells
from tests.survey.designs import DESIGNS, clustered, stratified


def banded(design):
    return design.assign(band=lambda d: np.searchsorted([560, 650, 750], d["api00"]))


def test_the_figures_of_svyolr_and_svyvgam(reference_data):
    data = surveymiss.read_table(reference_data / "formats" / "nhanes2.dta", labels=["race"])
    design = survey.Design(data, weights="finalwgt", strata="strata", clusters="psu")
    fit = design.subset(lambda d: d["hlthstat"] <= 5).glm("hlthstat ~ age + female", family="ordinal")
    assert fit.estimate[:2] == pytest.approx([0.03931319, 0.17338151], abs=2e-8)
    # svyolr's information is a numerical derivative.
    assert fit.se[:2] == pytest.approx([0.00151617, 0.04945322], rel=3e-4)
    assert set(fit.df) == {29}
    fit = design.glm("race ~ age", family="multinomial")
    assert [*fit.estimate[1::2], *fit.se[1::2]] == pytest.approx(
        [-0.00983584, -0.00872876, 0.00284682, 0.01038126], abs=1e-8
    )
    other = design.glm("race ~ age", family="multinomial", reference="Black")
    assert other.keys["race"].tolist() == ["White", "White", "Other", "Other"]
    assert other.estimate[1::2] == pytest.approx([0.00983584, 0.00983584 - 0.00872876], abs=2e-8)


@pytest.mark.parametrize("kind", ["two-stage", "calibrated", "JK1"])
@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_two_levels_give_the_logistic_fit(kind, family):
    design = DESIGNS[kind]().assign(high=lambda d: d["api00"] > 650)
    ours, logistic = (design.glm("high ~ meals + mobility", family=name) for name in (family, "logistic"))
    order, signs = ([2, 0, 1], [-1, 1, 1]) if family == "ordinal" else ([0, 1, 2], 1)
    np.testing.assert_allclose(
        [ours.estimate[order] * signs, ours.se[order]], [logistic.estimate, logistic.se], rtol=1e-7
    )
    for ask in (
        lambda fit: fit.margins("meals", at=[20, 60]),
        lambda fit: fit.predict({"meals": [30], "mobility": [9]}),
    ):
        found, expected = ask(ours), ask(logistic)
        np.testing.assert_allclose([found.lower[1::2], found.upper[1::2]], [expected.lower, expected.upper], rtol=1e-6)


def test_a_saturated_multinomial_model_gives_the_shares():
    design = banded(stratified())
    fit, shares = design.glm("band ~ awards", family="multinomial"), design.proportion("band", by="awards")
    for found in (fit.margins("awards"), fit.predict({"awards": ["No", "Yes"]})):
        np.testing.assert_allclose(found.estimate, shares.estimate)
        np.testing.assert_allclose(found.covariance, shares.covariance, atol=1e-12)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_linearized_errors_are_those_of_refitting_with_nudged_weights(family):
    data = banded(stratified()).data.iloc[::2]
    psu = np.arange(len(data)) % 8
    design = survey.Design(data.assign(psu=psu), weights="pw", clusters="psu")
    nudged = 1 + 1e-5 * (psu[:, None] == np.arange(8))
    replicated = survey.ReplicateDesign(
        data, weights="pw", replicates=nudged, combined=False, kind="other", scale=8 / 7 * 1e10
    )
    fits = [each.glm("band ~ awards * mobility", family=family, df=9) for each in (design, replicated)]
    for ask in (lambda fit: fit, lambda fit: fit.margins("awards"), lambda fit: fit.predict(data.head(2))):
        np.testing.assert_allclose(ask(fits[0]).se, ask(fits[1]).se, rtol=1e-3)


def test_ordinal_predictions_and_margins_by_hand():
    design = banded(clustered())
    fit, data = design.glm("band ~ ell + mobility", family="ordinal", by="awards"), design.data
    rows, (ell, mobility, *thresholds) = data[data["awards"] == "Yes"], fit.estimate[5:]
    below = scipy.special.expit(np.array(thresholds) - (30 * ell + mobility * rows[["mobility"]].to_numpy()))
    chances = np.diff(below, prepend=0, append=1)
    np.testing.assert_allclose(fit.margins("ell", at=30).estimate[4:], np.average(chances, axis=0, weights=rows["pw"]))
    first = rows.head(1).assign(ell=30)
    np.testing.assert_allclose(fit.predict(first).estimate[4:], chances[0])
    np.testing.assert_allclose(scipy.special.expit(fit.predict(first, scale="link").estimate[3:]), below[0])


def test_an_ordinal_outcome_needs_a_stated_order():
    design = stratified()
    for kind in (str, "category"):
        with pytest.raises(DataError, match="no stated order"):
            design.assign(y=design.data["stype"].astype(kind)).glm("y ~ meals", family="ordinal")
    design = design.assign(age=lambda d: pd.Categorical(d["stype"], ["E", "M", "H"], ordered=True))
    assert design.glm("age ~ meals", family="ordinal").keys["term"].tolist() == ["meals", "E|M", "M|H"]


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("band ~ api00", {"family": "ordinal"}, "Separation.*'api00'"),
        ("band ~ meals + I(band == 3)", {"family": "multinomial"}, "Separation.*band == 3"),
        ("band ~ 0 + meals", {"family": "ordinal"}, "intercept"),
        ("api00 ~ meals", {"family": "multinomial"}, "measurement"),
        ("band ~ meals", {"family": "ordinal", "offset": "ell"}, "no effect"),
        ("band ~ meals", {"family": "ordinal", "reference": 1}, "no effect"),
        ("band ~ meals", {"family": "multinomial", "reference": 9}, "no level"),
    ],
)
def test_bad_models_are_refused(formula, options, words):
    with pytest.raises(DataError, match=words):
        banded(stratified()).glm(formula, **options)


def test_a_group_that_lacks_a_level_is_nan_with_a_note():
    design = banded(stratified()).subset(lambda d: (d["band"] > 0) | (d["awards"] == "No"))
    fit = design.glm("band ~ mobility", family="ordinal", by="awards")
    assert np.isfinite(fit.upper[:4]).all() and np.isnan(fit.estimate[4:]).all()
    assert "No row here has the outcome 0" in fit.note[4]


@pytest.mark.parametrize("empty", [("M", "Yes"), ("E", "No")])
def test_an_empty_cell_costs_only_its_own_term_and_margin(empty):
    design = stratified().subset(lambda d: (d["stype"] != empty[0]) | (d["awards"] != empty[1]))
    fit, means = design.glm("api00 ~ stype * awards"), design.mean("api00", by=["stype", "awards"])
    assert np.isnan(fit.estimate).tolist() == [False] * 5 + [True]
    assert f"No row has stype={empty[0]} and awards={empty[1]}" in fit.note[-1]
    # With the reference cell empty, the other coefficients change their meaning.
    assert any(fit.note[:5]) == (empty[0] == "E")
    assert fit.df[0] == design.degrees_of_freedom - 4
    assert fit.test("stype:awards").df[0] == 1
    grid = pd.MultiIndex.from_product([list("EHM"), ["No", "Yes"]], names=["stype", "awards"])
    for found in (fit.margins(["stype", "awards"]), fit.predict(grid.to_frame(index=False))):
        is_empty = np.array([cell == empty for cell in grid])
        assert np.isnan(found.estimate[is_empty]).all() and [bool(note) for note in found.note] == is_empty.tolist()
        np.testing.assert_allclose([found.estimate[~is_empty], found.se[~is_empty]], [means.estimate, means.se])
    assert np.isnan(fit.margins("stype").estimate).tolist() == [level == empty[0] for level in "EHM"]


def test_margins_of_several_columns_and_of_an_offset():
    design = stratified()
    fit = design.glm("enroll ~ stype + ell * meals", family="poisson", offset="np.log(api99)")
    found = fit.margins(["stype", "ell", "api99"], at={"ell": [5, 40], "api99": 600})
    assert found.keys["ell"].tolist() == [5, 40] * 3
    predicted = fit.predict(design.data.assign(stype="M", ell=40, api99=600)).estimate
    assert found.estimate[-1] == pytest.approx(np.average(predicted, weights=design.weights()))
    with pytest.raises(DataError, match="mapping"):
        fit.margins(["stype", "ell"], at=[5])


def test_a_wide_model_is_worked_in_blocks(monkeypatch):
    def analysis():
        fit = stratified().glm("api00 ~ C(cnum // 10) * meals")
        return np.concatenate([fit.estimate, fit.covariance.ravel(), fit.margins("meals", at=[1, 50, 90]).se])

    whole = analysis()
    monkeypatch.setattr("surveymiss._models.regression._BLOCK_CELLS", 500)
    monkeypatch.setattr("surveymiss.survey._estimators.regression.model.BLOCK_CELLS", 500)
    np.testing.assert_allclose(analysis(), whole, rtol=1e-7, atol=1e-7)


def test_a_saved_regression_has_headings_and_its_true_reference_levels(tmp_path):
    design = stratified().assign(
        size=lambda d: pd.cut(d["enroll"], [0, 500, 5000]).astype(str), won=lambda d: d["awards"] == "Yes"
    )
    fit = design.glm("won ~ C(stype, Treatment('H')) + size * meals", family="logistic")
    assert "Reference levels: stype=H, size=(0, 500]." in repr(fit.summary())
    fit.save(tmp_path / "a.md", labels={"stype": "School"})
    header, *rows = cells(tmp_path / "a.md")
    assert header == ["Term", "Odds ratio", "95% CI", "P value"]
    stubs = ["School", "E", "H", "M", "size", "(0, 500]", "(500, 5000]", "meals", "size × meals", "(500, 5000]"]
    assert [row[0] for row in rows] == stubs
    assert [row[0] for row in rows if row[1] == "Reference"] == ["H", "(0, 500]"]
    ratio, lower, upper = np.exp([fit.estimate[2], fit.lower[2], fit.upper[2]])
    assert rows[3][1:] == [f"{ratio:.2f}", f"{lower:.2f} to {upper:.2f}", f"{fit.test().p_value[2]:.3f}"]
    fit.summary().save(tmp_path / "b.md", labels={"stype": "School"})
    assert cells(tmp_path / "b.md") == [header, *rows]
