"""Reruns the papers' simulation tables and measures coverage and size: python -m replication."""
