"""Reading a matrix of any format in place: all its columns roughly, or a few exactly."""
