"""Copula control functions for endogenous weights and regressors (Lin and Song)."""
