"""Eigenvector spatial filtering: Cherodian's Moran's I Lasso and Mi-2SL."""
