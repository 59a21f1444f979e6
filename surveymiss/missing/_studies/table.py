"""The result of a simulation study."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surveymiss._core.errors import DataError, suggestion
from surveymiss._core.options import check_choice
from surveymiss._core.report import Report, frozen
from surveymiss._core.types import FloatArray
from surveymiss.missing._studies import plots
from surveymiss.missing._studies.measures import FIELDS, MEASURES, has_result, performance
from surveymiss.missing._studies.plan import Outcome
from surveymiss.missing._studies.results import Truth

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LONGEST_MESSAGE, _MOST_TRUTHS_SHOWN = 200, 12


class SimulationStudy(Report):
    """The performance of each method, for each term of the analysis and each scenario.

    ``to_pandas()`` has ``truth``; the measures ``bias``, ``empirical_se``, ``model_se``, ``rmse``, ``coverage``,
    ``width`` and ``power``; the Monte Carlo standard error of each, as ``bias_mc_se`` and so on; and the numbers of
    repetitions with ``failures`` and ``warnings``. The measures leave out the repetitions that failed. An estimate
    with a missing limit is no failure: it counts as an interval that missed.

    Examples
    --------
    >>> from surveymiss import datasets, missing
    >>> study = missing.compare_imputations(
    ...     datasets.api()[["api00"]],
    ...     n=50,
    ...     delete=lambda frame, rng: missing.ampute(frame, "api00", share=0.4, rng=rng),
    ...     methods={"dropped": "complete_cases"},
    ...     analysis=lambda frame: (frame["api00"].mean(), frame["api00"].var() / len(frame)),
    ...     repetitions=5,
    ... )
    >>> list(study.to_pandas())[:6]
    ['method', 'term', 'truth', 'bias', 'empirical_se', 'model_se']
    """

    def __init__(
        self,
        samples: str,
        scenarios: Sequence[Mapping[str, Any]],
        methods: Sequence[str],
        outcomes: Sequence[Sequence[Sequence[Outcome]]],
        truth: Truth,
        nulls: FloatArray,
        level: float,
    ) -> None:
        """`outcomes` are by scenario, repetition and method."""
        self._scenarios, self._methods, self._truth, self._level = tuple(scenarios), tuple(methods), truth, level

        def gathered(name: str, dtype: type) -> Any:
            """By scenario, method and repetition."""
            nested = [[[getattr(each, name) for each in repetition] for repetition in own] for own in outcomes]
            return frozen(nested, dtype).swapaxes(1, 2)

        # By scenario, method, term, repetition and field.
        self._results = gathered("values", float).swapaxes(2, 3)
        self._errors, self._warnings = gathered("error", object), gathered("warning", object)
        rows, nulls = [], np.broadcast_to(nulls, len(truth.terms))
        for scenario, method, term in itertools.product(*map(range, self._results.shape[:3])):
            results = self._results[scenario, method, term]
            row = {**scenarios[scenario], "method": methods[method], "term": truth.terms[term]}
            row["truth"] = truth.values[term]
            row |= performance(results, truth.values[term], nulls[term], level)
            row["failures"] = np.count_nonzero(~has_result(results))
            row["warnings"] = np.count_nonzero(self._warnings[scenario, method] != "")
            rows.append(row)
        columns = {name: pd.Series([row[name] for row in rows]).to_numpy() for name in rows[0]}
        title = f"Performance in {samples}; {100 * level:.10g}% intervals"
        super().__init__(title, columns, [*self._true_values(), self._precision(columns), *self._troubles()])

    def _true_values(self) -> list[str]:
        terms, values = self._truth.terms, self._truth.values
        if np.isnan(values).all() or len(terms) > _MOST_TRUTHS_SHOWN:
            return []
        pairs = "; ".join(f"{term} = {value:.5g}" for term, value in zip(terms, values, strict=True))
        return [f"The truth: {pairs}."]

    def _precision(self, columns: Mapping[str, Any]) -> str:
        name = "power" if np.isnan(columns["coverage"]).all() else "coverage"
        largest = np.nan_to_num(columns[f"{name}_mc_se"]).max()
        return f"The Monte Carlo SE of {name} is at most {largest:.3f}. to_pandas() has that of every measure."

    def _troubles(self) -> list[str]:
        remarks = []
        for position, method in enumerate(self._methods):
            for verb, messages in (("failed", self._errors[:, position]), ("warned", self._warnings[:, position])):
                counts = Counter(filter(None, messages.ravel()))
                if counts:
                    commonest = textwrap.shorten(counts.most_common(1)[0][0], _LONGEST_MESSAGE, placeholder=" ...")
                    remarks.append(f"{method!r} {verb} in {counts.total():,} of {messages.size:,} runs: {commonest}")
        if not has_result(self._results).all():
            remarks.append("The measures leave out the failures, which may have been the hardest samples.")
        return remarks

    def _shown(self) -> tuple[dict[str, list[str]], tuple[str, ...]]:
        cells, remarks = super()._shown()
        hidden = ["truth", *(f"{name}_mc_se" for name in MEASURES)]
        hidden += [name for name in ("failures", "warnings") if not self._columns[name].any()]
        hidden += [name for name in MEASURES[:-1] if np.isnan(self._columns[name]).all()]
        hidden += ["term"] * (len(self._truth.terms) == 1)
        # More digits than these would be Monte Carlo noise.
        for name in ("coverage", "power"):
            cells[name] = [text if text in ("...", "NaN") else f"{float(text):.3f}" for text in cells[name]]
        return {name: texts for name, texts in cells.items() if name not in hidden}, remarks

    def repetitions(self) -> pd.DataFrame:
        """Each repetition's results, for measures and plots of your own.

        Returns
        -------
        DataFrame
            After the scenario: ``method``, ``term``, ``repetition`` (from 1), ``estimate``, ``se``, ``lower``,
            ``upper``, ``p_value`` if the analysis is a test, and the text of any ``error`` and of every ``warning``.

        Examples
        --------
        >>> from surveymiss import missing
        >>> study = missing.compare_imputations(
        ...     {"y": range(100)}, n=50, delete=lambda d, rng: missing.ampute(d, "y", share=0.4, rng=rng),
        ...     methods={"dropped": "complete_cases"}, analysis=lambda d: (d["y"].mean(), d["y"].var() / len(d["y"])),
        ...     repetitions=5)
        >>> study.repetitions()["repetition"].tolist()
        [1, 2, 3, 4, 5]
        """
        scenario, method, term, repetition = np.indices(self._results.shape[:-1]).reshape(4, -1)
        frame = pd.DataFrame(list(self._scenarios), index=range(len(self._scenarios)))
        frame = frame.take(scenario).reset_index(drop=True)
        frame["method"] = np.array(self._methods, dtype=object)[method]
        frame["term"] = np.array(self._truth.terms, dtype=object)[term]
        frame["repetition"] = repetition + 1
        frame[list(FIELDS)] = self._results.reshape(-1, len(FIELDS))
        frame["error"] = self._errors[scenario, method, repetition]
        frame["warning"] = self._warnings[scenario, method, repetition]
        return frame if frame["p_value"].notna().any() else frame.drop(columns="p_value")

    def plot(self, ax: "Axes | None" = None, *, measure: str = "bias", term: str | None = None) -> "Axes":
        """A dot plot of one measure, with a 95% Monte Carlo interval for each method.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        measure : {"bias", "empirical_se", "model_se", "rmse", "coverage", "width", "power"}
        term : str, optional
            By default all the terms.

        Examples
        --------
        >>> from surveymiss import missing
        >>> study = missing.compare_imputations(
        ...     {"y": range(100)}, n=50, delete=lambda d, rng: missing.ampute(d, "y", share=0.4, rng=rng),
        ...     methods={"dropped": "complete_cases"}, analysis=lambda d: (d["y"].mean(), d["y"].var() / len(d["y"])),
        ...     repetitions=5)
        >>> study.plot(measure="coverage").get_xlabel()
        'coverage (estimate), with 95% Monte Carlo intervals'
        """
        check_choice("measure", measure, MEASURES)
        table = self.to_pandas()
        if term is not None:
            table = table[table["term"] == self._truth.terms[self._position(term)]]
        target = {"bias": 0.0, "coverage": self._level}.get(measure)
        return plots.dot_plot(ax, table, [*self._scenarios[0], "term"], measure, target, self._title)

    def zip_plot(self, *, term: str | None = None) -> "Figure":
        """Every interval, ranked by its estimate's distance from the truth in standard errors.

        There is a panel for each method and scenario. Intervals that miss are at the top: all on one side if the method
        is biased, and on both if its standard errors are too small.

        Parameters
        ----------
        term : str, optional
            It is needed if the analysis has several.

        Examples
        --------
        >>> from surveymiss import missing
        >>> study = missing.compare_imputations(
        ...     {"y": range(100)}, n=50, delete=lambda d, rng: missing.ampute(d, "y", share=0.4, rng=rng),
        ...     methods={"dropped": "complete_cases"}, analysis=lambda d: (d["y"].mean(), d["y"].var() / len(d["y"])),
        ...     repetitions=5)
        >>> study.zip_plot().axes[0].get_title()
        'dropped'
        """
        position = self._position(term)
        results = self._results[:, :, position]
        if np.isnan(results[..., FIELDS.index("lower")]).all():
            raise DataError("There are no intervals to draw. For a test, use plot(measure='power').")
        labels = [plots.describe(scenario) for scenario in self._scenarios]
        name, truth = self._truth.terms[position], self._truth.values[position]
        return plots.zip_plot(results, labels, self._methods, name, truth, self._level)

    def _position(self, term: str | None) -> int:
        terms = self._truth.terms
        if term is None and len(terms) == 1:
            return 0
        if str(term) not in terms:
            raise DataError(f"term= must name one row of the analysis. {suggestion(term, terms)}")
        return terms.index(str(term))
