"""The solver for large streams: the method of `auto_sge`, with constraints, penalties or atoms."""
