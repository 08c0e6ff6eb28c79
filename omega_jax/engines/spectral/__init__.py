"""Diffusions in time."""

from .engine import Spectral, SpectralTails
from .running_max import SpectralPeaks

__all__ = ["Spectral", "SpectralPeaks", "SpectralTails"]
