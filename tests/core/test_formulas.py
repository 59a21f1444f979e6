import pickle

import numpy as np
import pandas as pd
import pytest

from surveymiss import DataError
from surveymiss._core import formulas
from surveymiss._core.formulas import Terms, split_formula, variables_of

FRAME = pd.DataFrame(
    {"hours worked": np.arange(1.0, 13), "pay-2020": np.arange(12.0) ** 2, "Größe": list("abc") * 4, "k": [1, 2] * 6}
)


def test_awkward_names_work_in_backticks():
    assert split_formula("`a~b` ~ x") == ("`a~b`", "x")
    text = "log(`hours worked`) + `pay-2020` + C(Größe) + np.sqrt(k)"
    assert variables_of(text) == ("hours worked", "pay-2020", "Größe", "k")
    matrix = Terms.learn(text, FRAME).matrix(FRAME)
    np.testing.assert_allclose(matrix[1], [1, np.log(2), 1, 1, 0, np.sqrt(2)])


def test_levels_and_knots_hold_on_another_frame():
    terms = pickle.loads(pickle.dumps(Terms.learn("bs(`hours worked`, df=4) + Größe * C(k)", FRAME)))
    part = FRAME.iloc[[4, 10]].astype({"k": float})
    np.testing.assert_allclose(terms.matrix(part), terms.matrix(FRAME)[[4, 10]])
    assert np.isfinite(terms.matrix(part.assign(**{"hours worked": 14.0}))).all()


@pytest.mark.parametrize("text", ["C(k)", "C(k // 1)"])
def test_an_unknown_level_is_never_the_baseline(text):
    with pytest.raises(DataError, match="fitted"):
        Terms.learn(text, FRAME).matrix(FRAME.assign(k=7))


def test_undefined_terms_and_wide_models_are_refused():
    with pytest.raises(DataError, match="infinite or undefined in 1 of 12"):
        Terms.learn("log(`pay-2020`)", FRAME).matrix(FRAME)
    with pytest.raises(DataError, match=r"limit of 2,000.*'id'"):
        Terms.learn("C(id)", pd.DataFrame({"id": np.arange(3000)}))


@pytest.mark.parametrize("name", ["Treatment", "Sum", "np", "contr", "1", "C"])
def test_a_columns_name_always_wins(name):
    frame = FRAME.rename(columns={"k": name})
    np.testing.assert_array_equal(Terms.learn(f"`pay-2020` + (`{name}`)", frame).matrix(frame)[:, 2], FRAME["k"])
    if name == "C":
        with pytest.raises(DataError, match="both as a column and as a function"):
            Terms.learn("C(C)", frame)
    else:
        text = "C(`1`)" if name == "1" else f"C({name})"
        np.testing.assert_array_equal(Terms.learn(text, frame).matrix(frame)[:, 1], FRAME["k"] == 2)


def test_the_quick_route_for_plain_columns_is_formulaics():
    text = "Größe + `hours worked` + C(k) + C(flag)"
    frame = FRAME.assign(flag=FRAME["pay-2020"] > 9)
    quick, general = Terms.learn(text, frame), Terms.learn(f"{text} + I(`pay-2020`)", frame)
    assert (quick.names, quick.sources) == (general.names[:-1], general.sources[:-1])
    np.testing.assert_array_equal(quick.matrix(frame), general.matrix(frame)[:, :-1])


@pytest.mark.parametrize("term", ["bs(k, df=2001)", "poly(k, 10000000)", "bs(k, 50):bs(`pay-2020`, df=50)"])
def test_a_huge_basis_is_refused_before_it_is_built(term, monkeypatch):
    monkeypatch.delattr(formulas, "_materialize")
    with pytest.raises(DataError, match="above the limit"):
        Terms.learn(term, FRAME)


@pytest.mark.parametrize("formula", ["C(k) + k:x", "C(k) + I(k**2):x", "k:x + C(k, Treatment(3)) + C(k > 2):z"])
def test_a_column_is_a_category_only_inside_c(formula):
    import formulaic

    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"k": np.arange(40) % 4 + 1, "x": rng.normal(size=40), "z": rng.normal(size=40)})
    terms, theirs = Terms.learn(formula, frame), formulaic.model_matrix(formula, frame)
    assert list(terms.names) == list(theirs.columns)
    np.testing.assert_allclose(terms.matrix(frame[:2].astype(float)), theirs[:2])


def test_booleans_and_r_spellings():
    frame = pd.DataFrame({"b": [True, True, False, False], "c": [1, 0, 1, 0], "x": [1.0, 4, 9, 16]})
    matrix = Terms.learn("0 + I(b & c) + I(~b) + I(b | (x > 9)) + sqrt(x)", frame).matrix(frame)
    assert matrix.T.tolist() == [[1, 0, 0, 0], [0, 0, 1, 1], [1, 1, 0, 1], [1, 2, 3, 4]]
    assert Terms.learn("0 + I(b + c)", frame).matrix(frame).ravel().tolist() == [2, 1, 1, 0]
    assert split_formula("I(~b) ~ x") == ("I(~b)", "x")
    for formula, remedy in [("ns(x, 3)", "cr\\(x, df=3"), ("I(x > 1 & b)", "come before"), ("I(x & b)", "take cond")]:
        with pytest.raises(DataError, match=remedy):
            Terms.learn(formula, frame)


def test_a_typed_decimal_meets_a_single_precision_column():
    frame = pd.DataFrame({"x": np.array([5.6, 5.7, 5.8, -0.1], dtype=np.float32)})
    matrix = Terms.learn("0 + I(x >= 5.7) + I(x == -0.1)", frame).matrix(frame)
    assert matrix.T.tolist() == [[0, 1, 1, 0], [0, 0, 0, 1]]
