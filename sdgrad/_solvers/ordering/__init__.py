"""Checks that a loader's rows are in random order, and do not repeat."""
