"""The first table of a paper."""
