"""The optax transformations: the methods, the wrappers and their compositions."""
