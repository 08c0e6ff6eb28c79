"""How a parameter depends on covariates, for the `effects` of `fit`."""

from .calibration.regression.effects import Linear, Network, Splines

__all__ = ["Linear", "Network", "Splines"]
