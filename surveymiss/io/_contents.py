"""What a reader finds in a file, and the optional libraries that it needs."""

import importlib
from dataclasses import dataclass, field
from typing import Any

import pandas as pd


@dataclass
class Contents:
    """For some columns: `labels` name values, and `codes` hold the file's own code wherever a value is missing."""

    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    codes: dict[str, pd.Series] = field(default_factory=dict)


def extra(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs surveymiss's extra `files`. Run `pip install {module.replace('_', '-')}`, or in a "
            "clone of surveymiss `pip install '.[files]'`."
        ) from error
