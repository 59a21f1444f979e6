"""What a result says that it assumed about the gaps."""

from surveymiss._core.errors import counted
from surveymiss._core.types import Names
from surveymiss.survival._data.availability import Missingness
from surveymiss.survival._data.lifetimes import Cohort
from surveymiss.survival._data.status import UNKNOWN_CAUSE

_OF_TIMES = {
    "complete": "No time is missing.",
    "mcar": "Times are taken to be missing completely at random (MCAR).",
    "mar": "Times are taken to be missing at random given the event indicator (MAR).",
}


def assumptions(cohort: Cohort, assumed: Missingness, given: Names | None) -> list[str]:
    """The first remark is about the times."""
    remarks, parts = [_OF_TIMES[assumed]], [part for part in cohort.parts if part.has_gaps]
    blank = sum(int(part.blank.sum()) for part in parts)
    unclassified = sum(int(part.unclassified.sum()) for part in parts)
    without_cause = sum(int((part.codes == UNKNOWN_CAUSE).sum()) for part in parts)
    also = f" and {(given if isinstance(given, str) else ', '.join(given)).lstrip('~ ')}" if given else ""
    if assumed == "mar" and given:
        remarks = [f"Times are taken to be missing at random given the event indicator{also} (MAR)."]
    if assumed == "mar" and blank:
        remarks.append(
            f"Both the time and the indicator are missing in {counted(blank, 'row')}, which is taken to say nothing "
            "about the lifetime."
        )
    if unclassified:
        remarks.append(
            f"A fitted P(event | time) stands in for the indicator in {counted(unclassified, 'row')}. That assumes "
            "that, given the time, a missing indicator says nothing about the event."
        )
    if without_cause:
        remarks.append(
            f"The cause of {counted(without_cause, 'event')} is unknown, and is taken to be missing at random among "
            f"the events, given the time{also}."
        )
    return remarks
