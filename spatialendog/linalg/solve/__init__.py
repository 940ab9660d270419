"""Solves with I - rho W: its factorisations, their cost, and iteration."""
