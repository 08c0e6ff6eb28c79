"""Diffusions in time."""

from .engine import Spectral, SpectralTails
from .peaks import SpectralPeaks

__all__ = ["Spectral", "SpectralPeaks", "SpectralTails"]
