"""The solvers behind `minimize` and `recover`, and the check of their answers."""
