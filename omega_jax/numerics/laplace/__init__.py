"""The inversion of Laplace transforms."""
