"""Multilevel regression and poststratification, for small areas."""
