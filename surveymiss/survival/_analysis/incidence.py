"""The cumulative incidence of competing events, as its user meets it."""

from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, suggestion
from surveymiss._core.types import Frame, MissingRule, Names
from surveymiss._inference.copies import for_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.intervals import DegreesOfFreedom
from surveymiss._inference.pooling import pooled
from surveymiss.survival._analysis.plots import plot_incidence
from surveymiss.survival._analysis.step_fit import StepFit
from surveymiss.survival._analysis.study import Reading
from surveymiss.survival._data.status import Blank, Coding

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def incidence(
    data: Frame,
    *,
    time: str,
    event: str,
    censored: Any = None,
    unknown: Any = None,
    blank: Blank | None = None,
    groups: Names | None = None,
    entry: str | None = None,
    start: Any = None,
    given: Names | None = None,
    missingness: Literal["auto", "mcar", "mar"] = "auto",
    missing: MissingRule = "raise",
    df: DegreesOfFreedom = "design",
) -> "Incidence":
    """The share who have had each of several competing events, by Aalen and Johansen's estimate.

    An event of unknown cause is shared among the causes, by their chances among the events of known cause at about that
    time, in its group and given the columns in `given`. The limits count the error of that.

    Parameters
    ----------
    data : frame, survey design or Imputations
    time : str
        The time of the first event, or of censoring.
    event : str
        The cause of that event. Every value is a cause, but for those in `censored` and `unknown`.
    censored : value or list, optional
        The values that mark a row with no event; by default 0.
    unknown : value or list, optional
        The values that mark an event whose cause is unknown.
    blank : {"censored", "unknown_cause", "unknown_status"}, optional
        What a missing value of `event` means. It must be said if there are any.
    groups, entry, start, given, missingness, missing, df
        As in `kaplan_meier`.

    Returns
    -------
    Incidence

    See Also
    --------
    kaplan_meier : Survival free of every event.
    cox : With ``event_value=``, ratios of one cause's hazard.

    References
    ----------
    Aalen and Johansen (1978), An empirical transition matrix for non-homogeneous Markov chains based on censored
    observations, Scandinavian Journal of Statistics 5, 141–150.

    Examples
    --------
    >>> from surveymiss import survival
    >>> data = {"days": [1, 2, 3, 4, 5], "cause": [1, 0, 2, 1, 0]}
    >>> survival.incidence(data, time="days", event="cause").at(4).estimate.round(4)
    array([0.4667, 0.2667])
    """
    coding = Coding(censored, unknown, blank, by_cause=True)
    return Incidence._of(
        data, Reading(time, event, None, coding, groups, entry, start, given, missingness, missing, df)
    )


class Incidence(StepFit):
    """The cumulative incidence of each cause in each group, from `survival.incidence`. It keeps its data.

    Examples
    --------
    >>> from surveymiss import survival
    >>> survival.incidence({"days": [1, 2, 3, 4, 5], "cause": [1, 0, 2, 1, 0]}, time="days", event="cause")
    Cumulative incidence of days, independent rows
    rows  events  censored  last_time
       5       3         2          5
    """

    _ANALYSIS = "incidence"
    _TITLE = "Cumulative incidence"

    def at(self, times: ArrayLike | None = None, *, cause: Any = None, level: float = 0.95) -> Estimate:
        """The share who have had each cause by each time, with log-log limits. Its ``contrast`` compares the groups.

        Parameters
        ----------
        times : time or list of times, optional
            By default every time of an event.
        cause : value or list, optional
            Show only these causes.
        level : float
            The confidence level.

        Examples
        --------
        >>> from surveymiss import survival
        >>> data = {"days": [1, 2, 3, 4, 5], "cause": [1, 0, 2, 1, 0]}
        >>> survival.incidence(data, time="days", event="cause").at([1, 4], cause=1).estimate.round(4)
        array([0.2   , 0.4667])
        """
        chosen, causes = self._times(times), self._causes(cause)
        return pooled(for_each_copy(lambda curves: curves.incidence(chosen, causes, level), self._curves))

    def _causes(self, cause: Any) -> tuple[Any, ...]:
        known = self._study.cohort.causes
        if any(each.study.cohort.causes != known for each in self._curves):
            raise DataError("The imputations do not all have the same causes. Merge the rare ones.")
        asked = known if cause is None else tuple(cause) if isinstance(cause, list | tuple) else (cause,)
        for label in asked or [cause]:
            if label not in known:
                raise DataError(f"There is no cause {label!r}. {suggestion(label, known)}")
        return asked

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        cause: Any = None,
        band: bool = True,
        at_risk: bool = True,
        level: float = 0.95,
    ) -> "Axes":
        """Draw the steps of every cause, or of those in `cause`. The other options are those of `KaplanMeier.plot`.

        Examples
        --------
        >>> from surveymiss import survival
        >>> data = {"days": [1, 2, 3, 4, 5], "cause": [1, 0, 2, 1, 0]}
        >>> survival.incidence(data, time="days", event="cause").plot().get_ylabel()
        'cumulative incidence'
        """
        causes = self._causes(cause)
        return plot_incidence(
            ax,
            self._curves,
            lambda times: self.at(times, cause=causes, level=level),
            causes,
            band=band,
            at_risk=at_risk,
        )
