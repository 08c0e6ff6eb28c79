"""Distributions of the size of a jump."""
