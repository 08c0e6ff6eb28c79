"""Kinds of data, and reading them from files. pandas is imported only when something is read."""

from .claims import Claims
from .default_rates import DefaultRates
from .files import SIZE_LIMIT
from .rate_reader import read_default_rates
from .readers import read_claims, read_panel, read_surpluses

__all__ = [
    "SIZE_LIMIT",
    "Claims",
    "DefaultRates",
    "read_claims",
    "read_default_rates",
    "read_panel",
    "read_surpluses",
]
