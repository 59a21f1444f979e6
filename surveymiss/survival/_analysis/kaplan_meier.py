"""The Kaplan–Meier curve, as its user meets it."""

import math
import numbers
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike

from surveymiss._core.errors import DataError, listed
from surveymiss._core.options import as_names, as_points, check_level
from surveymiss._core.types import Frame, MissingRule, Names
from surveymiss._inference.copies import for_each_copy
from surveymiss._inference.estimate import Estimate
from surveymiss._inference.hypotheses import HypothesisTest
from surveymiss._inference.intervals import DegreesOfFreedom
from surveymiss._inference.pooling import pooled
from surveymiss.survival._analysis.log_rank import log_rank_scores, score_test
from surveymiss.survival._analysis.plots import plot_survival
from surveymiss.survival._analysis.quantiles import quantiles
from surveymiss.survival._analysis.step_fit import StepFit
from surveymiss.survival._analysis.study import Reading
from surveymiss.survival._data.status import Blank, Coding

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def kaplan_meier(
    data: Frame,
    *,
    time: str,
    event: str,
    event_value: Any = None,
    groups: Names | None = None,
    entry: str | None = None,
    start: Any = None,
    given: Names | None = None,
    missingness: Literal["auto", "mcar", "mar"] = "auto",
    censored: Any = None,
    unknown: Any = None,
    blank: Blank | None = None,
    missing: MissingRule = "raise",
    df: DegreesOfFreedom = "design",
) -> "KaplanMeier":
    """The Kaplan–Meier estimate of survival, with no smoothing.

    Censoring is taken to be independent of the lifetime. `InformativeCensoring` shows what follows if it is not.

    Parameters
    ----------
    data : frame, survey design or Imputations
        A design gives its weights and its variance. Imputations are pooled by Rubin's rules.
    time : str
        The time of the event or of censoring, as numbers or durations. Where it is missing, the rows with a time are
        weighted to stand in.
    event : str
        1 for an event and 0 for a censored row. Where it is missing, a fitted chance given the time stands in.
    event_value : value or list, optional
        The values of `event` that mark an event, if it is not coded 0 and 1. All others are censored.
    groups : str or list of str, optional
        Columns whose every combination has its own curve.
    entry : str, optional
        For delayed entry, the time after which each row is at risk, on the clock of `time`.
    start : number or duration, optional
        Describe those who outlive this time.
    given : str, list of str or formula, optional
        Columns on which it may depend whether a time, an indicator or a cause is missing.
    missingness : {"auto", "mcar", "mar"}
        Whether times are missing completely at random, or at random given the indicator and `given`. The default is
        the second wherever the data allow it.
    censored, unknown : value or list, optional
        Where `event` holds causes, `unknown` marks an event whose cause is unknown. `censored`, by default 0, then
        marks the rows with no event of any cause.
    blank : {"censored", "unknown_cause", "unknown_status"}, optional
        What a missing value of `event` means. It must be said if the column has more than two values.
    missing : {"raise", "omit"}
        What to do with rows that lack their group.
    df : "design" or float
        The degrees of freedom of the limits. ``math.inf`` gives normal limits, as a frame always has.

    Returns
    -------
    KaplanMeier

    See Also
    --------
    cox : Hazard ratios, adjusted for covariates.
    incidence : The share who have each of several competing events.
    hazard : A smooth hazard.

    References
    ----------
    Kaplan and Meier (1958), Nonparametric estimation from incomplete observations, Journal of the American
    Statistical Association 53, 457–481.

    Examples
    --------
    >>> from surveymiss import survival
    >>> data = {"days": [1, 1, 2, 3], "died": [1, 0, 1, 1]}
    >>> survival.kaplan_meier(data, time="days", event="died").at([1, 2]).estimate
    array([0.75 , 0.375])
    """
    coding = Coding(censored, unknown, blank)
    reading = Reading(time, event, event_value, coding, groups, entry, start, given, missingness, missing, df)
    return KaplanMeier._of(data, reading)


class KaplanMeier(StepFit):
    """The survival curve of each group, from `survival.kaplan_meier`. It keeps its data, and so do its pickles.

    Examples
    --------
    >>> from surveymiss import survival
    >>> survival.kaplan_meier({"days": [1, 1, 2, 3], "died": [1, 0, 1, 1]}, time="days", event="died")
    Kaplan–Meier curve of days, independent rows
    rows  events  censored  last_time
       4       3         1          3
    """

    _ANALYSIS = "kaplan_meier"
    _TITLE = "Kaplan–Meier curve"

    def at(self, times: ArrayLike | None = None, *, level: float = 0.95) -> Estimate:
        """The chance of outliving each time, with log-log limits.

        The columns ``at_risk`` and ``events`` count rows, without weights: those at risk at the time, and those whose
        event has come by then.

        Parameters
        ----------
        times : time or list of times, optional
            By default every time of an event, which gives the whole life table.
        level : float
            The confidence level.

        Examples
        --------
        >>> from surveymiss import survival
        >>> fit = survival.kaplan_meier({"days": [1, 1, 2, 3], "died": [1, 0, 1, 1]}, time="days", event="died")
        >>> fit.at().to_pandas()["at_risk"].tolist()
        [4, 2, 1]
        """
        chosen = self._times(times)
        return pooled(for_each_copy(lambda curves: curves.survival(chosen, level), self._curves))

    def quantile(self, probabilities: ArrayLike = 0.5, *, level: float = 0.95) -> Estimate:
        """The time by which each share has had the event; by default the median.

        The limits are where those of the curve reach that share. The SE, which a contrast uses, is the one that would
        give an interval of that width.

        Examples
        --------
        >>> from surveymiss import survival
        >>> fit = survival.kaplan_meier({"days": [1, 1, 2, 3], "died": [1, 0, 1, 1]}, time="days", event="died")
        >>> fit.quantile(0.5).estimate
        array([2.])
        """
        check_level(level)
        shares = as_points(probabilities, "probabilities")
        if (outside := shares[(shares <= 0) | (shares >= 1)]).size:
            raise DataError(
                f"Probabilities lie strictly between 0 and 1 (the median is 0.5), unlike {listed(outside)}."
            )
        return quantiles(self._curves, shares, level)

    def restricted_mean(self, horizon: ArrayLike, *, level: float = 0.95) -> Estimate:
        """The mean time without the event up to each horizon, which is the area under the curve.

        Examples
        --------
        >>> from surveymiss import survival
        >>> fit = survival.kaplan_meier({"days": [1, 1, 2, 3], "died": [1, 0, 1, 1]}, time="days", event="died")
        >>> fit.restricted_mean(3).estimate
        array([2.125])
        """
        horizons = self._study.as_times(horizon, "horizon")
        return pooled(for_each_copy(lambda curves: curves.restricted_mean(horizons, level), self._curves))

    def test(self, *, strata: Names | None = None, rho: float = 0.0) -> HypothesisTest:
        """The log-rank test that all the groups have one survival curve.

        On a frame it is the chi-square test of R's ``survdiff``. On a design the chi-square is that of ``svylogrank``,
        and the p-value is from an F test on the design's degrees of freedom.

        Parameters
        ----------
        strata : str or list of str, optional
            Compare the groups only within each combination of these columns.
        rho : float
            Weight each time by the pooled survival to this power. 1 stresses early differences, as Peto's test does.

        Examples
        --------
        >>> from surveymiss import survival
        >>> data = {"days": [1, 2, 3, 4], "died": [1, 1, 1, 1], "arm": ["a", "a", "b", "b"]}
        >>> round(survival.kaplan_meier(data, time="days", event="died", groups="arm").test().statistic, 3)
        2.882
        """
        if not (isinstance(rho, numbers.Real) and 0 <= rho < math.inf):
            raise DataError(f"rho={rho!r} must be a number, zero or more.")
        names = as_names(strata, "strata")
        return score_test(pooled(for_each_copy(lambda each: log_rank_scores(each.study, names, rho), self._curves)))

    def plot(self, ax: "Axes | None" = None, *, band: bool = True, at_risk: bool = True, level: float = 0.95) -> "Axes":
        """Draw the steps, with a mark for each censored time if those are few.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        band : bool
            Shade the pointwise limits.
        at_risk : bool
            Write the numbers at risk beneath the axis.
        level : float
            The confidence level.

        Examples
        --------
        >>> from surveymiss import survival
        >>> fit = survival.kaplan_meier({"days": [1, 1, 2, 3], "died": [1, 0, 1, 1]}, time="days", event="died")
        >>> fit.plot().get_ylabel()
        'survival'
        """
        return plot_survival(ax, self._curves, lambda times: self.at(times, level=level), band=band, at_risk=at_risk)
