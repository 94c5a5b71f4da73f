"""Convex losses of the linear predictor, one a file."""
