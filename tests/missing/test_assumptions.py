"""What the models say of their assumption, and of data that do not suit them."""

import numpy as np
import pandas as pd
import pytest

from surveymiss import DataError, DataWarning, datasets, missing, survey

POINT = {"bootstrap": 0, "draws": 1, "rng": 1}


def with_patterns(*patterns):
    values = np.random.default_rng(0).normal(size=(40 * len(patterns), 3))
    gaps = np.repeat([[digit == "0" for digit in pattern] for pattern in patterns], 40, axis=0)
    return pd.DataFrame(values, columns=list("abc")).mask(gaps)


@pytest.mark.parametrize(
    ("patterns", "restriction", "words"),
    [
        (["111", "110", "100"], "available", "that is MAR"),
        (["111", "110"], "complete", "that is MAR"),
        (["111", "110", "100"], "complete", "This is not MAR"),
        (["111", "110", "100"], "neighboring", "This is not MAR"),
        (["111", "110", "101"], "available", "With scattered gaps this is not MAR"),
    ],
)
def test_both_models_say_whether_they_are_mar(patterns, restriction, words):
    data, columns = with_patterns(*patterns), list("abc")
    mixture = missing.PatternMixture(data, columns, restriction=restriction)
    for model in (mixture, missing.GraphModel(data, columns, restriction)):
        assert words in model.assumption and ("ChainedEquations" in model.assumption) == ("not" in words)


def test_dropout_that_is_drawn_in_another_order_is_not_mar():
    model = missing.PatternMixture(with_patterns("111", "110", "100"), list("abc"), order=list("acb"))
    assert "This is not MAR" in model.assumption


def test_gaps_that_depend_on_another_incomplete_column_are_not_called_mar():
    schools, rng = datasets.api()[["api00", "meals"]], np.random.default_rng(0)
    scores = schools["api00"].mask(rng.random(len(schools)) < 0.3)
    chances = 1 / (1 + np.exp(0.5 - 1.5 * (scores - scores.mean()) / scores.std()))
    data = pd.DataFrame({"api00": scores, "meals": schools["meals"].mask(rng.random(len(schools)) < chances)})
    (remark,) = missing.PatternMixture(data, list(data)).mean("api00", **POINT).remarks
    assert "not MAR" in remark and "use ChainedEquations" in remark and "MAR for dropout" not in remark


def questionnaire(rows, items):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, 1)) + rng.normal(size=(rows, items))).add_prefix("q")
    return missing.ampute(frame, list(frame), share=0.2, rng=1)


def test_donors_that_are_too_few_for_their_predictors_give_a_warning_with_the_remedy():
    wide = questionnaire(100, 10)
    with pytest.warns(DataWarning, match=r"donors for its \d predictors.*Use ChainedEquations"):
        missing.PatternMixture(wide, list(wide)).impute(rng=1)
    with pytest.warns(DataWarning) as caught:
        missing.GraphModel(wide, list(wide), "complete").impute(rng=1)
    assert any("too few for 10 columns" in str(each.message) for each in caught)
    narrow = questionnaire(300, 3)
    assert len(missing.PatternMixture(narrow, list(narrow)).mean(**POINT).remarks) == 1
    assert len(missing.GraphModel(narrow, list(narrow), "complete").mean(**POINT).remarks) == 1


def test_three_forms_with_no_complete_row_name_the_remedy():
    forms = with_patterns("110", "101", "011")
    with pytest.raises(DataError, match=r"no donors.*ChainedEquations"):
        missing.PatternMixture(forms, list(forms))
    with pytest.raises(DataError, match="ChainedEquations"):
        missing.GraphModel(forms, list(forms), "complete")


def test_an_analysis_of_a_column_that_the_model_lacked_gives_a_warning():
    data = with_patterns("111", "011").assign(g=[0, 1] * 40)
    mixture, graph = missing.PatternMixture, lambda *names, **rest: missing.GraphModel(*names, "complete", **rest)
    for model in (mixture, graph):
        design = survey.as_design(model(data, "a", given="b", groups="g").impute(2, proper=True, rng=1))
        design.glm("a ~ b + g")
        with pytest.warns(DataWarning, match="'c'"):
            design.glm("a ~ c")


def test_widen_refuses_a_continuous_time_before_it_takes_memory():
    long = pd.DataFrame({"id": np.arange(20_000) // 4, "day": np.linspace(0, 365, 20_000), "y": 1.0})
    with pytest.raises(DataError, match=r"20,000 different values.*only 4 of them.*Round the times"):
        missing.widen(long, id="id", time="day", value="y")
    diary = pd.DataFrame({"id": np.arange(600) // 200, "day": np.arange(600) % 200, "y": 1.0})
    assert missing.widen(diary, id="id", time="day", value="y").shape == (3, 201)
