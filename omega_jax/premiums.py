"""Premium rates that depend on the surplus."""

from .model.premiums import Layered, WithInterest

__all__ = ["Layered", "WithInterest"]
