"""Streaming Newton: the solver for a stream whose answer has few free coefficients.

rounds      a round on one `batch`, whose size comes from `plan`; `estimate` is what it carries on
newton      the iterations on a round's `objective`: `direction`, `damping` and `line_search`
safeguards  the comparisons of the loss before and after those
surrogate   the quadratic that stands for the earlier batches, with matrices held as `roots`
selection   the choice of support within the `working_set`
renewal     the next working set, from the `scores` of the other coordinates
status      the conditions for a success, from the tests in `check`
"""
