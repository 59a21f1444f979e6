"""Several years or countries as one design."""
