"""Several fits side by side in one table."""

from spatialendog.report.comparison.table import Comparison

__all__ = ["Comparison"]
