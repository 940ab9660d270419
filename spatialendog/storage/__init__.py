"""Saved results, and the paths by which earlier releases named their modules."""
