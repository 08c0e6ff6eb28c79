"""Figures. Each draws on the matplotlib `axes` given, or on new ones, and returns them."""

from .fits import failures, losses, omega, rates
from .models import distribution, paths, probability

__all__ = ["distribution", "failures", "losses", "omega", "paths", "probability", "rates"]
