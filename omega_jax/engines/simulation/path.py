"""The state of a path, and what one move of it reports."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...numerics.faults import Faults


class PathState(NamedTuple):
    """A field that a simulation has no use for is None."""

    surplus: Array
    time: Array
    stopped: Array
    done: Array
    start: Any = None
    peak: Any = None
    boundary: Any = None
    """Where a stop that follows the peak is now."""
    weight: Any = None
    """What is left after bankruptcy, the discount and Russian roulette."""
    log_ratio: Any = None
    """The logarithm of the true likelihood of the path over that with which it was drawn."""
    paid: Any = None
    ledger: Any = None
    """What the claims of the year have used of a treaty with annual terms."""


class ProposalRate(NamedTuple):
    """The rate of the Poisson times at which bankruptcy is proposed and running costs are sampled."""

    margin: float
    least: Array
    everywhere: Array

    def rate(self, bound: Array) -> Array:
        """Given a local bound of omega."""
        return jnp.where(bound > 0, jnp.maximum(self.margin * bound, self.least), 0.0) + self.everywhere


class Move(NamedTuple):
    """A path up to the first of a proposal, a jump, an edge and the end of its step."""

    path: PathState
    elapsed: Array
    has_event: Array
    """Whether a proposal or a jump is due."""
    proposals: Array
    payout: Any
    """The dividends at a barrier."""
    score: Any
    """0, with the derivative of the logarithm of the density of this move."""
    has_left: Array
    """Whether it is all but sure never to come back."""
    faults: Faults
