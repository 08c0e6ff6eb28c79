"""Claims against a constant premium."""

from .few_claims import FewClaims, FewMixedClaims
from .fourier import FineFourier, FinestFourier, Fourier
from .lattice import RandomWalk, Seal
from .scale_function import ScaleFunction

__all__ = [
    "FewClaims",
    "FewMixedClaims",
    "FineFourier",
    "FinestFourier",
    "Fourier",
    "RandomWalk",
    "ScaleFunction",
    "Seal",
]
