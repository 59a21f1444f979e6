"""Kaplan–Meier curves, cumulative incidence and Cox models: statistics of weighted records, for any kind of data."""
