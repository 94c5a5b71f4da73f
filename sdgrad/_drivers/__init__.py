"""Compiled runs: `solve`, trials, and what they share with the solvers."""
