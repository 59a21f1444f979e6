"""Small real data sets, each with its credit."""

from surveymiss.datasets._api import api

__all__ = ["api"]
