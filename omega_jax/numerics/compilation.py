"""Compiling so that the first call is soon over."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax

from . import placement
from .arrays import is_traced

# On a CPU these halve the time of compilation, and leave that of a solver as it was.
_SOONER = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


@jax.jit
def _anything() -> bool:
    return False


def is_staged() -> bool:
    """Whether this code is being traced into a larger program. Under `grad` or `vmap` alone it is not."""
    return is_traced(_anything())


@functools.cache
def _options(names: tuple[str, ...]) -> dict[str, Any]:
    """Those that this XLA knows, and that the user has not set."""

    def is_known(name: str) -> bool:
        try:
            _anything.lower().compile({name: _SOONER[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    flags = os.environ.get("XLA_FLAGS", "")
    return {name: _SOONER[name] for name in names if name not in flags and is_known(name)}


class Compiled:
    """`jax.jit`, with options that JAX allows only in a program that is not part of another, or of a derivative."""

    def __init__(self, function: Callable[..., Any], static_count: int) -> None:
        self._jit = functools.partial(jax.jit, function, static_argnums=range(static_count))
        self.anywhere = self._jit()

    @functools.cached_property
    def _alone(self) -> Callable[..., Any]:
        return self._jit(compiler_options=_options(tuple(_SOONER)))

    def undifferentiated(self, *arguments: Any) -> Any:
        """For arguments that may be batched by `vmap`, but carry no derivatives."""
        is_alone = not is_staged() and placement.platform() == "cpu"
        return (self._alone if is_alone else self.anywhere)(*arguments)

    def __call__(self, *arguments: Any) -> Any:
        return (self.anywhere if is_traced(arguments) else self.undifferentiated)(*arguments)
