"""Columns of pandas, polars and Arrow, as plain numbers and labels."""
