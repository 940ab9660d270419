"""Spatial lags of the regressors alone: y = X beta + WX gamma + e."""
