"""Exact formulas."""

from .engine import ClosedForm

__all__ = ["ClosedForm"]
