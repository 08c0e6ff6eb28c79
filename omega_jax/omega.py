"""Shapes of the bankruptcy rate ω, for `Bankruptcy`. Each is a function of the surplus less the level."""

from .model.omega import Constant, Exponential, Linear, Piecewise, Power, Spline

__all__ = ["Constant", "Exponential", "Linear", "Piecewise", "Power", "Spline"]
