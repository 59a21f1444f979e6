"""Files whose names take more than one row."""

import csv
import io

import pandas as pd
import pytest

from surveymiss import DataError, DataWarning

AGENCY = "GEO,POP\nArea name,Total\nAlabama,5024279\nAlaska,733391\n"
OPTIONS = "ID,How do you travel?,,Age\n,Car,Bike,Response\n1,Car,,34\n2,,Bike,51\n3,Car,Bike,20\n"


def as_workbook(content):
    pd.DataFrame(csv.reader(io.StringIO(content))).to_excel(book := io.BytesIO(), header=False, index=False)
    return book.getvalue()


@pytest.mark.parametrize("form", [str, as_workbook, lambda text: "Census 2020\n\n" + text])
def test_one_word_above_numbers_is_a_label_unless_the_user_says_otherwise(read, values, form):
    with pytest.warns(DataWarning, match="'Area name', 'Total'.*label_rows=1"):
        found = read(form(AGENCY))
    assert values(found) == {"GEO": ["Alabama", "Alaska"], "POP": [5024279, 733391]}
    assert found.attrs["labels"] == {"GEO": "Area name", "POP": "Total"}
    pd.testing.assert_frame_equal(read(form(AGENCY), label_rows=1), found)
    assert len(read(form(AGENCY), text="POP")) == len(read(form(AGENCY), missing_codes={"POP": "Total"})) == 3
    with pytest.warns(DataWarning, match="not numbers"):
        assert len(read(form(AGENCY), label_rows=0)) == 3


def test_units_and_a_questionnaires_identifiers_need_no_warning(read, values):
    units = read("id,height,weight,fat\n,cm,kg,%\n1,170,60.5,20\n2,NA,71,25\n")
    assert units.attrs["labels"] == {"height": "cm", "weight": "kg", "fat": "%"} and units["weight"].sum() == 131.5
    content = 'Q1,Q2\n"Your\nage?",Why?\n"{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"\n34,Because\n'
    assert values(read(content)) == values(read(content, lazy=True)) == {"Q1": [34], "Q2": ["Because"]}
    assert read(content).attrs["labels"] == {"Q1": "Your age?", "Q2": "Why?"}


@pytest.mark.filterwarnings("ignore:Row 1 of .* seemed to describe")
@pytest.mark.parametrize("options", [{}, {"label_rows": 1}, {"header": 0, "label_rows": 1}])
def test_a_question_spans_its_options(read, values, options):
    assert values(read(OPTIONS, **options)) == {
        "ID": [1, 2, 3],
        "How do you travel?: Car": ["Car", None, "Car"],
        "How do you travel?: Bike": [None, "Bike", "Bike"],
        "Age": [34, 51, 20],
    }
    many = read("ID,Travel,,,,Why\n,Car,Bike,Bus,Tram,Response\n1,Car,,,,Cost\n2,,,Bus,Tram,Time\n", **options)
    assert list(many) == ["ID", "Travel: Car", "Travel: Bike", "Travel: Bus", "Travel: Tram", "Why"] and len(many) == 2
    years = read("Area,Men,,Women,\n,2019,2020,2019,2020\nNorth,1,2,3,4\nSouth,5,6,7,8\n", **options)
    assert values(years.iloc[:, 3:]) == {"Women: 2019": [3, 7], "Women: 2020": [4, 8]}


def test_rows_that_the_user_counts(read, values):
    assert values(read("a,b\nFirst,Second\nx,y\n", label_rows=1)) == {"a": ["x"], "b": ["y"]}
    renamed = read(AGENCY, header=["state", "people"], label_rows=2)
    assert renamed["people"].sum() == 5757670 and renamed.attrs["labels"]["people"] == "POP Total"
    assert list(read(",Men,,Women,\nArea,n,%,n,%\nNorth,1,2,3,4\n", header=0, label_rows=1))[:3] == [
        "Area",
        "Men: n",
        "Men: %",
    ]
    for count in (4, -1, "1"):
        with pytest.raises(DataError, match="label_rows="):
            read(AGENCY, label_rows=count)


@pytest.mark.filterwarnings("ignore:Column .* not numbers")
@pytest.mark.parametrize("first", ["Ann,f,<5", "Ann,f,refused", "7,x,refused", "Ann,x,NA", "Ann,x,", ",x,1"])
def test_a_first_respondent_is_no_row_of_labels(read, first):
    assert len(read(f"name,sex,pay\n{first}\nBo,m,3\nCy,f,4\nDi,f,5\n")) == 4


def test_the_names_again_are_no_labels(read):
    with pytest.warns(DataWarning, match="the names repeat"):
        assert not read("age,pay,tax\nage,pay,tax\n1,2,3\n").attrs
