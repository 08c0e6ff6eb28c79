"""Fits to a panel in which each report has its own parameters, or is scored by its forecasts."""
