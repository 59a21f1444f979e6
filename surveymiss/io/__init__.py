"""Reading the files that surveys and trials come in."""

from surveymiss.io._read import read_table

__all__ = ["read_table"]
