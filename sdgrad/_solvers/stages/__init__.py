"""The first-order solvers on a stream: the paper's stages, and averaged SGE for large problems."""
