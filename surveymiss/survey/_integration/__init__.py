"""A probability sample joined with a nonprobability sample. The code calls them the survey and the sample."""
