"""Direct, indirect and total effects."""

from spatialendog.inference.impacts.averages import Impacts

__all__ = ["Impacts"]
