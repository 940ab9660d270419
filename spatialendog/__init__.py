"""Spatial regression with endogeneity, as a statsmodels extension."""

__version__ = "0.1.0"
