"""The numerical solver, for any diffusion with any rate."""

from .engine import Numerical

__all__ = ["Numerical"]
