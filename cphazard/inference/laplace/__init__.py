"""Importance sampling about Laplace approximations, for a parametric model with at most two change points."""
