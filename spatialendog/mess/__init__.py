"""The matrix exponential spatial specification: exp(alpha W) y = X beta + e."""
