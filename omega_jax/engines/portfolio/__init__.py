"""Simulation of the loss on a portfolio of correlated firms."""
