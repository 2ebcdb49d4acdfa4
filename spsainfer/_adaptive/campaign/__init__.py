"""Bayesian optimisation with the global model, for few observations or many choices."""
