"""Claims against a constant premium."""

from .few_claims import FewClaims, FewMixedClaims
from .fourier import FineFourier, FineMixedFourier, Fourier, MixedFourier
from .lattice import RandomWalk, Seal
from .scale_function import ScaleFunction

__all__ = [
    "FewClaims",
    "FewMixedClaims",
    "FineFourier",
    "FineMixedFourier",
    "Fourier",
    "MixedFourier",
    "RandomWalk",
    "ScaleFunction",
    "Seal",
]
