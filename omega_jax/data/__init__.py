"""Kinds of data, and reading them from files. pandas is imported only when something is read."""

from .claim_reader import read_claims
from .claims import Claims
from .default_rates import DefaultRates
from .files import SIZE_LIMIT
from .omissions import DataWarning
from .panel_reader import read_panel
from .rate_reader import read_default_rates
from .surplus_reader import read_surpluses

__all__ = [
    "SIZE_LIMIT",
    "Claims",
    "DataWarning",
    "DefaultRates",
    "read_claims",
    "read_default_rates",
    "read_panel",
    "read_surpluses",
]
