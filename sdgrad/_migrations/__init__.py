"""Readers of the stored formats that earlier releases wrote."""
