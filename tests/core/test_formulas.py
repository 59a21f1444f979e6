import pickle

import numpy as np
import pandas as pd
import pytest

from surveymiss import DataError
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
