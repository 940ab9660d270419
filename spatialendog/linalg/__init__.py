"""Numerical building blocks on arrays and sparse matrices."""
