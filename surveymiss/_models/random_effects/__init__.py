"""Regressions with random intercepts, and draws from their posterior with no sampler."""
