"""The firms of a portfolio, checked and in arrays of one length."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from ...model.component import Domain
from ...model.problem import Problem
from ...numerics import faults
from ...numerics.batching import batch_shape, batch_shapes, broadcast
from ...numerics.faults import Faults

_ONE_NUMBER = (
    "correlation must be from 0 to 1, since many firms cannot all be correlated negatively. "
    "For anything else, give a matrix of loadings"
)
_LOADINGS = (
    "the squares in each row of loadings must add up to at most 1. "
    "For a matrix of correlations, give its Cholesky factor"
)


class Book(eqx.Module):
    """Each array has a first axis for the firms, and so may each parameter of the problem."""

    problem: Problem
    starts: Array
    losses: Array
    """What the failure of each firm costs."""
    loadings: Array
    horizon: Array

    @staticmethod
    @jax.jit
    def of(
        problem: Problem,
        start: Array,
        exposure: Array,
        loss_given_default: Array,
        correlation: Array,
        horizon: Array,
    ) -> tuple["Book", Faults]:
        if correlation.ndim not in (0, 2):
            raise ValueError(
                "correlation must be one number, or a matrix of loadings with a row for each firm and a column for "
                f"each factor, not an array of shape {correlation.shape}"
            )
        if horizon.ndim:
            raise ValueError("a portfolio has one horizon")
        rows = correlation[:, 0] if correlation.ndim else None
        shape = batch_shape((problem, start, exposure, loss_given_default, rows)) or (1,)
        if len(shape) > 1 or 0 in shape:
            raise ValueError(f"a portfolio needs one list of at least one firm, not arrays of shape {shape}")

        if correlation.ndim:
            loadings = correlation
            report = faults.bad_input(~((loadings**2).sum(axis=1) <= 1 + 1e-9), _LOADINGS)
        else:
            loadings = jnp.sqrt(correlation)[None, None]
            report = faults.bad_input(~((correlation >= 0) & (correlation <= 1)), _ONE_NUMBER)
        is_share = (loss_given_default >= 0) & (loss_given_default <= 1)
        report = faults.merge(
            report,
            faults.bad_input(~is_share, "loss_given_default must be a share from 0 to 1"),
            Domain.NON_NEGATIVE.check(exposure, "exposure"),
            Domain.POSITIVE.check(horizon, "horizon"),
            problem.process.start_faults(start),
            broadcast(lambda one, _: jax.tree.map(lambda x: x[None], one.faults()), problem, jnp.zeros(())),
        )
        leaves, structure = jax.tree.flatten(problem)
        leaves = [
            jnp.broadcast_to(leaf, shape + leaf.shape[1:]) if own else leaf
            for leaf, own in zip(leaves, batch_shapes(problem))
        ]
        book = Book(
            structure.unflatten(leaves),
            jnp.broadcast_to(start, shape),
            jnp.broadcast_to(exposure, shape) * jnp.broadcast_to(loss_given_default, shape),
            jnp.broadcast_to(loadings, (*shape, loadings.shape[1])),
            horizon,
        )
        return book, faults.reduce(report)
