"""Fitting many families of sizes to the same losses, and judging them."""

from .result import Candidate, Ranking
from .search import rank_sizes

__all__ = ["Candidate", "Ranking", "rank_sizes"]
