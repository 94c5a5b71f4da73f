"""Streaming Newton: the solver for a stream whose answer has few free coefficients."""
