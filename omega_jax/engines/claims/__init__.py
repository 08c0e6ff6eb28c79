"""Claims against a constant premium."""

from .few_claims import FewClaims
from .fourier import FineFourier, Fourier
from .lattice import RandomWalk, Seal
from .scale_function import ScaleFunction

__all__ = ["FewClaims", "FineFourier", "Fourier", "RandomWalk", "ScaleFunction", "Seal"]
