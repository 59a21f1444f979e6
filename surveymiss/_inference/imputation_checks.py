"""Imputed values beside observed ones, as a table and as plots, whatever made them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from surveymiss._core.columns import kind_of, to_factor, to_numbers
from surveymiss._core.errors import DataError, counted, listed, suggestion
from surveymiss._core.frames import Table
from surveymiss._core.options import as_names, check_choice
from surveymiss._core.plotting import colour, label_axes, literal
from surveymiss._core.report import Report
from surveymiss._core.types import FloatArray, Names
from surveymiss._inference.convergence import r_hat, unconverged

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PlotKind = Literal["distributions", "traces"]

_MOST_PANELS, _PANELS_ACROSS = 24, 3
_MOST_BARS, _MOST_CURVES, _CURVE_POINTS = 12, 20, 400


@dataclass(frozen=True)
class _Comparison:
    """A column's `observed` values and those `imputed` in each imputation: numbers, or else codes of `levels`."""

    name: str
    observed: FloatArray
    imputed: list[FloatArray]
    levels: list[Any] | None
    gaps: int

    @classmethod
    def of(cls, name: str, original: pd.Series, completed: Sequence[Mapping[str, Any]]) -> "_Comparison":
        gaps = np.flatnonzero(original.isna())
        parts = [original.dropna(), *(pd.Series(own[name]).take(gaps).dropna() for own in completed)]
        values, levels = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True), None
        if kind_of(values) == "date":
            moments = pd.to_datetime(values.astype(str), utc=True, format="mixed")
            numbers = np.asarray(1970 + (moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=365.2425))
        elif kind_of(values) == "duration":
            numbers = np.asarray(pd.to_timedelta(values) / pd.Timedelta(days=1))
        elif kind_of(values) == "number":
            numbers = to_numbers(values, name)
        else:
            factor = to_factor(values)
            numbers, levels = factor.codes.astype(float), factor.levels.tolist()
        observed, *imputed = np.split(numbers, np.cumsum([len(part) for part in parts])[:-1])
        return cls(name, observed, imputed, levels, len(gaps))

    def rows(self) -> list[dict[str, Any]]:
        """One for a number, and one for each level of a category."""
        imputed = np.concatenate(self.imputed)
        found = {"column": self.name, "level": "", "gaps": self.gaps, "imputed": len(imputed) / len(self.imputed)}
        if self.levels is None:
            low, high = self.observed.min(initial=np.inf), self.observed.max(initial=-np.inf)
            return [found | _moments(self.observed, imputed) | {"outside": _mean((imputed < low) | (imputed > high))}]
        return [
            found
            | _moments(self.observed == code, imputed == code)
            | {"level": str(level), "outside": 0.0 if (self.observed == code).any() else _mean(imputed == code)}
            for code, level in enumerate(self.levels)
        ]

    def draw(self, ax: "Axes") -> None:
        distinct, imputed = np.unique(np.concatenate([self.observed, *self.imputed])), [*filter(len, self.imputed)]
        if self.levels is None and len(distinct) > _MOST_BARS:
            for place, values in enumerate(imputed[:_MOST_CURVES]):
                _draw_cdf(ax, values, color=colour(1), lw=0.7, alpha=0.6, label=None if place else "imputed")
            _draw_cdf(ax, self.observed, color=colour(0), lw=2, label="observed")
            label_axes(ax, self.name, "cumulative share")
            return
        shares = np.array([[_mean(values == value) for value in distinct] for values in (self.observed, *imputed)])
        shown = np.sort(np.argsort(-np.nansum(shares, axis=0), kind="stable")[:_MOST_BARS])
        places, labels = np.arange(len(shown)), self.levels or [f"{value:g}" for value in distinct]
        ax.bar(places - 0.2, shares[0, shown], 0.4, color=colour(0), label="observed")
        if imputed:
            ax.bar(places + 0.2, shares[1:, shown].mean(axis=0), 0.4, color=colour(1), label="imputed")
            ax.vlines(places + 0.2, shares[1:, shown].min(axis=0), shares[1:, shown].max(axis=0), color="black", lw=1)
        texts = [literal(labels[place])[:20] for place in shown]
        slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if sum(map(len, texts)) > 24 else {}
        ax.set_xticks(places, texts, **slant)
        label_axes(ax, self.name + f" (the {len(shown)} commonest)" * (len(shown) < len(distinct)), "share")


def _mean(values: Any) -> float:
    return float(values.mean()) if len(values) else np.nan


def _moments(observed: Any, imputed: Any) -> dict[str, float]:
    sds = [float(values.std()) if len(values) else np.nan for values in (observed, imputed)]
    return {
        "mean_observed": _mean(observed),
        "mean_imputed": _mean(imputed),
        "sd_ratio": sds[1] / sds[0] if sds[0] else np.nan,
    }


def _draw_cdf(ax: "Axes", values: FloatArray, **style: Any) -> None:
    ranks = np.unique(np.linspace(0, len(values) - 1, min(len(values), _CURVE_POINTS)).round().astype(np.intp))
    points = np.sort(values)[ranks]
    ax.step([*points[:1], *points], [0] * bool(len(points)) + [*(ranks + 1) / len(values)], where="post", **style)


class ImputationChecks:
    """The part of `Imputations` that shows what was imputed."""

    _table: Table
    _completed: Sequence[Mapping[str, Any]]
    _traces: dict[str, FloatArray]

    def _imputed_columns(self, columns: Names | None) -> list[str]:
        filled = [name for name in self._table.names if name in self._completed[0]]
        filled = [name for name in filled if self._table.is_missing(name).any()]
        for name in as_names(columns, "columns"):
            if name not in filled:
                raise DataError(f"No value of {name!r} was imputed. {suggestion(name, filled)}")
        if not filled:
            raise DataError("No value was imputed, so there is nothing to compare.")
        return list(as_names(columns, "columns")) or filled

    def diagnostics(self, columns: Names | None = None) -> Report:
        """A table that compares each column's imputed values with its observed ones, without weights.

        Under MAR the two may rightly differ. Look for a difference that the other columns cannot explain.

        Parameters
        ----------
        columns : str or list of str, optional
            By default, all that were imputed.

        Returns
        -------
        Report
            A row for each number, and for each level of a category, whose mean is its share. Dates are in years,
            and durations in days. ``gaps`` counts the missing values, and ``imputed`` those that an imputation
            fills, on average. ``sd_ratio`` is the SD of the imputed values over that of the observed, and
            ``outside`` the share of them beyond the observed range. For chained equations, ``r_hat`` is the
            potential scale reduction, and a note marks a column whose chains have not converged.

        See Also
        --------
        plot

        References
        ----------
        Gelman and Rubin (1992), Inference from iterative simulation using multiple sequences. Statistical Science 7.

        Examples
        --------
        >>> from surveymiss import missing
        >>> imputations = missing.PatternMixture({"y": [3.0, 3, None]}, "y").impute(2, rng=1)
        >>> imputations.diagnostics().to_pandas()[["column", "gaps", "mean_imputed"]]
          column  gaps  mean_imputed
        0      y     1           3.0
        """
        names = self._imputed_columns(columns)
        comparisons = (_Comparison.of(name, self._table.column(name), self._completed) for name in names)
        table = pd.DataFrame([row for comparison in comparisons for row in comparison.rows()])
        if self._traces:
            table["r_hat"] = table["column"].map({name: r_hat(trace) for name, trace in self._traces.items()})
            is_doubtful = table["column"].isin(unconverged(self._traces))
            table["note"] = np.where(is_doubtful, "The chains have not converged. Raise cycles=.", "")
        title = f"Observed and imputed values, in {counted(len(self._completed), 'imputation')}"
        return _Diagnostics(title, {name: table[name].to_numpy() for name in table})

    def plot(
        self, columns: Names | None = None, *, kind: PlotKind = "distributions", ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the observed values beside the imputed ones, or the chains' traces, with a panel for each column.

        Parameters
        ----------
        columns : str or list of str, optional
            By default, the first 24 that were imputed.
        kind : {"distributions", "traces"}
            A distribution is a CDF, with a line for each imputation; or bars of shares, with their range over the
            imputations. A trace is the mean of a chain's imputed values in each cycle, for `ChainedEquations`.
        ax : matplotlib Axes, optional
            Where to draw one column.

        Returns
        -------
        matplotlib Axes
            The first panel. Its ``figure`` has them all.

        See Also
        --------
        diagnostics

        Examples
        --------
        >>> from surveymiss import missing
        >>> imputations = missing.PatternMixture({"y": [3.0, 4, None]}, "y").impute(2, rng=1)
        >>> imputations.plot().get_xlabel()
        'y'
        """
        check_choice("kind", kind, PlotKind)
        names = self._imputed_columns(columns)
        if kind == "traces":
            untraced = [name for name in names if name not in self._traces]
            if untraced and (columns is not None or untraced == names):
                raise DataError(f"There is no trace of {listed(untraced)}: only chained equations' draws have one.")
            names = [name for name in names if name in self._traces]
        if ax is not None and len(names) > 1:
            raise DataError(f"ax= has room for one column. Name one of {listed(names)}, or leave ax= out.")
        shown = names[:_MOST_PANELS] if columns is None else names
        panels = _panels(len(shown), len(names)) if ax is None else [ax]
        for name, panel in zip(shown, panels, strict=True):
            if kind == "traces":
                _draw_trace(panel, name, self._traces[name])
            else:
                _Comparison.of(name, self._table.column(name), self._completed).draw(panel)
        if kind == "distributions":
            panels[0].legend(frameon=False)
        return panels[0]


class _Diagnostics(Report):
    def _shown(self) -> tuple[dict[str, list[str]], tuple[str, ...]]:
        """Each row has its own units, so the means cannot share their decimals."""
        cells, remarks = super()._shown()
        for name in cells.keys() & {"mean_observed", "mean_imputed", "sd_ratio", "outside", "r_hat"}:
            form = ".5g" if name.startswith("mean") else ".2f"
            values = self._columns[name]
            if len(cells[name]) != len(values) or "..." in cells[name]:
                half = len(cells[name]) // 2
                values = np.concatenate([values[:half], [np.nan], values[-half:]])
            cells[name] = [
                text if text in ("...", "NaN") else f"{round(value, 4) if abs(value) > 0.01 else value:{form}}"
                for text, value in zip(cells[name], values, strict=True)
            ]
        return {name: texts for name, texts in cells.items() if any(texts)}, remarks


def _draw_trace(ax: "Axes", name: str, trace: FloatArray) -> None:
    cycles = np.arange(1, trace.shape[1] + 1)
    ax.plot(cycles, trace[:_MOST_CURVES, :, 0].T, color=colour(1), lw=0.7, alpha=0.6)
    ax.plot(cycles, trace[:, :, 0].mean(axis=0), color="black", lw=2)
    ax.locator_params(axis="x", integer=True)
    label_axes(ax, "cycle", f"mean of imputed {name}")


def _panels(count: int, wanted: int) -> list["Axes"]:
    import matplotlib.pyplot as plt

    across, down = min(count, _PANELS_ACROSS), math.ceil(count / _PANELS_ACROSS)
    figure = plt.figure(figsize=(7, 4.5) if count == 1 else (3.4 * across, 2.7 * down), layout="constrained")
    if wanted > count:
        figure.suptitle(f"The first {count} of {wanted:,} columns")
    panels = [figure.add_subplot(down, across, place + 1) for place in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return panels
