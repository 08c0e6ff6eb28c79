"""The `omega-jax` command."""

from .program import main

__all__ = ["main"]
