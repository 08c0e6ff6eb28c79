"""How many derivatives the code that is being traced must get right.

A mesh, a quadrature or a truncated series that suits a value need not suit its twentieth derivative. So `moments`
states the order that it will take, and asks twice, on unlike meshes, to see whether they agree.
"""

from contextlib import AbstractContextManager
from typing import NamedTuple

import jax


class Resolution(NamedTuple):
    order: int = 0
    """That of the Taylor series being taken, or 0 outside `moments`."""
    is_check: bool = False
    """Whether this is the second opinion, which must not share the mesh of the first."""


# Unlike a global variable, this is part of the key under which `jit` keeps a trace.
_CURRENT = jax.make_user_context(Resolution())


def current() -> Resolution:
    return _CURRENT.value


def resolving(order: int, *, is_check: bool = False) -> AbstractContextManager[None]:
    return _CURRENT(Resolution(order, is_check))
