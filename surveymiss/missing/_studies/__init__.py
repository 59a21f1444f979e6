"""Simulation studies of methods for missing data: deleting values, and judging what each method then does."""
