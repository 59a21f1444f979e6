"""Donor restrictions, after Chen and Sadinle, Nonparametric Pattern-Mixture Models for Inference with Missing Data."""
