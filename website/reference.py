"""A page for each public name, which Sphinx fills from its docstring."""

import importlib
import inspect
import textwrap
from typing import Any

MODULES = ("surveymiss", *(f"surveymiss.{part}" for part in ("survey", "survival", "missing", "datasets")), "rbridge")
# Users meet these only as results, so their methods are public and their homes and constructors are not.
RESULTS = {
    "Report": "surveymiss._core.report",
    "HypothesisTest": "surveymiss._inference.hypotheses",
    "CrossTable": "surveymiss.survey._estimators.tables",
    "SurveyRegression": "surveymiss.survey._estimators.regression.result",
    "Description": "surveymiss.survey._estimators.description.result",
    "WeightDiagnostics": "surveymiss.survey._designs.diagnostics",
    "MultilevelFit": "surveymiss.survey._integration.multilevel.fit",
    "Integration": "surveymiss.survey._integration.fit",
    "Diagnostics": "surveymiss.survey._integration.diagnostics",
    "BenchmarkCheck": "surveymiss.survey._integration.benchmarks",
    "KaplanMeier": "surveymiss.survival._analysis.kaplan_meier",
    "Incidence": "surveymiss.survival._analysis.incidence",
    "CoxRegression": "surveymiss.survival._analysis.cox",
    "DensityFit": "surveymiss.survival._series.fit",
    "HazardFit": "surveymiss.survival._spline.fit",
    "KaplanMeierCheck": "surveymiss.survival._results.check",
    "ImputationStudy": "surveymiss.survival._studies.table",
    "Patterns": "surveymiss.missing._patterns",
    "Regression": "surveymiss.missing._analysis.regression_result",
    "Sensitivity": "surveymiss.missing._scenarios",
    "TippingPoint": "surveymiss.missing._tipping",
    "SimulationStudy": "surveymiss.missing._studies.table",
    "Comparison": "rbridge._compare",
    "Status": "rbridge._status",
}
MIRRORS = {
    f"{kind}Mirror": f"rbridge._{kind.lower()}_mirror" for kind in ("Design", "Integration", "Survival", "Curve")
}
MADE_BY_US = {"surveymiss.Estimate", "surveymiss.Imputations", *RESULTS, *MIRRORS}


def pages() -> dict[str, str]:
    """By file name, in reStructuredText."""
    sections = {home: [(home, name) for name in importlib.import_module(home).__all__] for home in MODULES}
    sections["Results"] = [(home, name) for name, home in (RESULTS | MIRRORS).items()]
    found, index = {}, [_heading("Reference", "="), "Functions return the classes under Results. Do not build those."]
    for section, members in sections.items():
        rows, stems = [], []
        for home, name in members:
            value = getattr(importlib.import_module(home), name)
            public_name = name if section == "Results" else f"{home}.{name}"
            # Some file systems take PatternMixture and pattern_mixture, but not Design and design, for two names.
            stem = public_name + ("-class" if inspect.isclass(value) else "")
            found[f"{stem}.rst"] = _page(public_name, home, name, value)
            rows.append(f"   * - :doc:`{name} <{stem}>`\n     - {_summary(value)}")
            stems.append(f"   {stem}")
        index.append(_heading(section, "-"))
        index.append(".. list-table::\n   :widths: 1 3\n\n" + "\n".join(rows))
        index.append(".. toctree::\n   :hidden:\n\n" + "\n".join(stems))
    return found | {"index.rst": "\n\n".join(index) + "\n"}


def _page(public_name: str, home: str, name: str, value: Any) -> str:
    from sphinx.ext.napoleon import NumpyDocstring

    if not callable(value):
        directive = f".. data:: {name}\n\n" + textwrap.indent(str(NumpyDocstring(inspect.getdoc(value) or "")), "   ")
    elif not inspect.isclass(value):
        directive = f".. autofunction:: {name}"
    elif issubclass(value, Exception):
        directive = f".. autoexception:: {name}\n   :show-inheritance:"
    else:
        signature = "()" if public_name in MADE_BY_US else ""
        directive = f".. autoclass:: {name}{signature}\n   :members:\n   :inherited-members:"
    return "\n\n".join(
        [_heading(public_name.removeprefix("surveymiss."), "="), f".. currentmodule:: {home}", directive]
    )


def _summary(value: Any) -> str:
    paragraph = (inspect.getdoc(value) or "").split("\n\n")[0]
    return " ".join(paragraph.split()).split(". ")[0].removesuffix(".") + "."


def _heading(text: str, rule: str) -> str:
    return f"{text}\n{rule * len(text)}"
