"""The integro-differential equation (3.3) of Cai, Feng and Willmot (2009), by a discontinuous Galerkin method.

    premium H' + volatility² H'' / 2 + Σ rate · (E[H(x ± Y)] - H) - killing · H + source = 0

The solution is a polynomial on each panel of a mesh. Galerkin's method stays stable on panels far wider than a
jump, so a few dozen of them reach the distances that a power tail needs.
"""
