"""A likelihood for each family of models, and the one solver that fits them."""
