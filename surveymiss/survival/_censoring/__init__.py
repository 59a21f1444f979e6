"""Sensitivity to informative censoring: what might have become of those who dropped out."""
