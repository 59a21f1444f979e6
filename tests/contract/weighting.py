"""For each step of weighting, how to take it, and how to get a table from the result."""

from surveymiss import survey
from tests.contract.data import design

MARGINS = survey.Population.from_margins({"arm": {"$a$": 9, "<b>": 7}}, means={"x": 0.1})

ESTIMATORS = {
    "adjusted for nonresponse": (
        lambda data: design(data).adjust_nonresponse("died", "~ x + arm"),
        lambda fit: fit.mean("y"),
    ),
    "balanced": (lambda data: design(data).balance("~ arm + x", MARGINS, bounds=(0.2, 5)), lambda fit: fit.mean("y")),
    "balanced to a survey": (
        lambda data: design(data).balance("~ `hours worked` + arm", design(data), missing="level"),
        lambda fit: fit.mean("y"),
    ),
}
