"""Confidence sets that invert a test, and so hold under weak instruments."""

from spatialendog.inference.anderson_rubin.sets import AndersonRubinSet

__all__ = ["AndersonRubinSet"]
