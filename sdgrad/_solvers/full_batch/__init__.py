"""Minimising `loss(params, all rows)`, plus a penalty or under a constraint or a structure."""
