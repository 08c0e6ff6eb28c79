"""Judging forecasts of failure against what happened."""
