"""Tests of a specification, and signs that an estimate cannot be trusted."""
