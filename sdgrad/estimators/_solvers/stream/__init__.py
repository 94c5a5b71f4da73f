"""Learning from chunks in bounded memory. `buffer.py` is the entry, and `update.py` the method."""
