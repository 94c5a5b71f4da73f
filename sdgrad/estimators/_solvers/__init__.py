"""Newton's method on a working set of columns, for rows in hand and a summary of those gone."""
