"""What each step did to a design's weights, and how near they are to what the steps aimed at."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from surveymiss._core import plotting
from surveymiss._core.errors import DataError
from surveymiss._core.options import check_choice
from surveymiss._core.report import Report, frozen
from surveymiss._core.types import FloatArray
from surveymiss._core.weighted import effective_size
from surveymiss._inference import alignment
from surveymiss.survey._designs.adjustments import Applied
from surveymiss.survey._designs.sample import WeightedSample

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind = Literal["balance", "weights"]
Columns = dict[str, Any]

_MOST_PLOTTED = 25


class WeightDiagnostics(Report):
    """A row for the base weights, and one for each step since.

    The columns are the ``rows`` with weight, the weights' ``sum``, the ``least`` and the ``most``; Kish's design
    effect, ``kish``, and the ``effective`` number of rows; and the largest ``imbalance`` in `balance`, in SDs, among
    the rows that keep a weight. A subset after the last target has none.

    Attributes
    ----------
    balance : table
        For each level or number that some step aimed at: its ``target``, its mean ``before`` any step and ``after``
        them all, and what is left of the ``gap``, in SDs. The last step's target counts where two share a variable.
        It prints, and has ``to_pandas()`` and ``save()``.

    See Also
    --------
    Design.diagnostics : Makes this.

    References
    ----------
    Kish (1965), *Survey Sampling*.

    Examples
    --------
    >>> from surveymiss import survey
    >>> design = survey.Design({"sex": list("fmmm"), "w": [5] * 4}, weights="w")
    >>> design.poststratify("sex", {"f": 10, "m": 10}).diagnostics().balance
    Balance of the final weights; gaps in SDs
    variable  level  target  before  after  gap
    sex       f         0.5    0.25    0.5    0
    sex       m         0.5    0.75    0.5    0
    """

    def __init__(
        self,
        steps: Columns,
        balance: Columns,
        spreads: FloatArray,
        weights: Sequence[FloatArray],
        remarks: Sequence[str],
    ) -> None:
        """`weights` are those of the first step and of the last."""
        super().__init__("The weights after each step", steps, remarks)
        self.balance = Report("Balance of the final weights; gaps in SDs", balance)
        self._spreads, self._weights = spreads, [frozen(own[own != 0]) for own in weights]

    @classmethod
    def _of(cls, sample: WeightedSample) -> "WeightDiagnostics":
        steps = sample.variance.steps
        history = [steps[0].before if steps else sample.weights, *(step.after for step in steps)]
        targets = {target.variable: target for step in steps for target in step.adjustment.targets}.values()
        values, spreads = (np.concatenate([[], *(getattr(each, n) for each in targets)]) for n in ("values", "spreads"))
        spreads[spreads == 0] = np.inf

        # It is the respondents whom the steps move, and a target's column may be known only for them.
        judged = history[: _before_later_subsets(steps) + 1]
        is_left = judged[-1] != 0

        def means(weights: FloatArray) -> FloatArray:
            with np.errstate(invalid="ignore"):
                return np.concatenate([[], *(target.means(weights * is_left) for target in targets)])

        # Digits beyond these are the solver's.
        gaps = [((means(weights) - values) / spreads).round(6) + 0.0 for weights in judged]
        columns = {"step": ["base", *(step.name for step in steps)], **_summaries(history)}
        if targets:
            columns["imbalance"] = [np.abs(own).max().round(3) for own in gaps] + [np.nan] * (len(history) - len(gaps))
        balance = {
            "variable": [target.variable for target in targets for _ in target.levels],
            "level": [level for target in targets for level in target.levels],
            "target": values,
            "before": means(history[0]),
            "after": means(judged[-1]),
            "gap": gaps[-1].round(3) + 0.0,
        }
        remarks = [remark for step in steps if (remark := _changes(step))]
        return cls(columns, balance, spreads, [history[0], sample.weights], [*remarks, *sample.remarks])

    @classmethod
    def _of_copies(cls, copies: Sequence["WeightDiagnostics"]) -> "WeightDiagnostics":
        first = copies[0]
        if any(not np.array_equal(each.balance._columns["level"], first.balance._columns["level"]) for each in copies):
            raise DataError("The imputations differ in the levels that were weighted. Merge rare levels.")

        def averaged(tables: Sequence[Report]) -> Columns:
            return {name: alignment.averaged([own._columns[name] for own in tables]) for name in tables[0]._columns}

        shared = [remark for remark in first._remarks if all(remark in each._remarks for each in copies)]
        remarks = [*shared, f"Figures are means over {len(copies)} imputations."]
        return cls(
            averaged(copies), averaged([each.balance for each in copies]), first._spreads, first._weights, remarks
        )

    def plot(self, ax: "Axes | None" = None, *, kind: PlotKind | None = None) -> "Axes":
        """Draw the imbalance before and after weighting, or the weights themselves.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            By default, those of a new figure.
        kind : {"balance", "weights"}, optional
            "balance" is a Love plot of the 25 largest gaps, and the default if any step had a target. "weights" is
            a histogram of the base and the final weights, each over its mean.

        Examples
        --------
        >>> from surveymiss import survey
        >>> design = survey.Design({"sex": list("fmmm"), "w": [5] * 4}, weights="w")
        >>> design.poststratify("sex", {"f": 10, "m": 10}).diagnostics().plot().get_xlabel()
        'gap from the target, in SDs'
        """
        kind = kind or ("balance" if len(self.balance) else "weights")
        check_choice("kind", kind, PlotKind)
        if kind == "balance" and not len(self.balance):
            raise DataError("No step of this design had a target, so there is no balance to plot.")
        ax = plotting.axes(ax)
        (self._plot_balance if kind == "balance" else self._plot_weights)(ax)
        ax.legend(frameon=False)
        return ax

    def _plot_balance(self, ax: "Axes") -> None:
        table = self.balance._columns
        gaps = {name: (table[name] - table["target"]) / self._spreads for name in ("before", "after")}
        shown = np.sort(np.argsort(-np.abs(list(gaps.values())).max(axis=0), kind="stable")[:_MOST_PLOTTED])
        places = np.arange(len(shown))
        ax.axvline(0, color="0.6", linewidth=1)
        ax.hlines(places, gaps["before"][shown], gaps["after"][shown], color="0.85")
        for index, (name, own) in enumerate(gaps.items()):
            ax.plot(own[shown], places, plotting.marker(index), color=plotting.colour(1 - index), label=name)
        labels = [": ".join(filter(None, [table["variable"][row], table["level"][row]])) for row in shown]
        ax.set_yticks(places, [plotting.literal(label) for label in labels], fontsize="small")
        ax.set_ylim(len(shown) - 0.5, -0.5)
        plotting.label_axes(ax, "gap from the target, in SDs", "covariate", "Balance before and after weighting")

    def _plot_weights(self, ax: "Axes") -> None:
        relative = [weights / weights.mean() for weights in self._weights]
        edges = np.histogram_bin_edges(np.concatenate(relative), 40).tolist()
        ax.hist(relative[1], edges, color=plotting.colour(0), label="final")
        # Nearly equal base weights would be one spike, which flattens the rest.
        if np.ptp(relative[0]) > 2 * (edges[1] - edges[0]):
            ax.hist(relative[0], edges, histtype="step", color=plotting.colour(1), label="base")
        plotting.label_axes(ax, "weight over the mean weight", "rows", "The weights")


def _summaries(history: Sequence[FloatArray]) -> Columns:
    used = [weights[weights != 0] for weights in history]
    rows, effective = np.array([len(own) for own in used]), np.array([effective_size(own) for own in used])
    return {
        "rows": rows,
        "sum": [own.sum() for own in used],
        "least": [own.min() for own in used],
        "most": [own.max() for own in used],
        "kish": (rows / effective).round(3),
        "effective": effective.round(1),
    }


def _before_later_subsets(steps: Sequence[Applied]) -> int:
    """How many steps come before a subset that follows every target, and that has no reason to meet them."""
    last = max((index for index, step in enumerate(steps) if step.adjustment.targets), default=0)
    return next((index for index, step in enumerate(steps) if index > last and step.name == "subset"), len(steps))


def _changes(step: Applied) -> str:
    kept = (step.before != 0) & (step.after != 0)
    if step.name == "subset":
        return ""
    factors = step.after[kept] / step.before[kept]
    if step.adjustment.response_rates is not None:
        rate = step.before[kept].sum() / step.before.sum()
        return (
            f"{step.name}: {rate:.1%} of the weight responded; factors of {factors.min():.3g} to {factors.max():.3g}."
        )
    factors *= step.before.sum() / step.after.sum()
    return f"{step.name}: rows' shares of the weight changed {factors.min():.3g} to {factors.max():.3g} times."
