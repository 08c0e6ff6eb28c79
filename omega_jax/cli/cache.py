"""Keeping compiled code on disk between runs."""

import contextlib
import os
import re
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def _private_folder() -> Path | None:
    """Whoever can write to the cache can make this program run their code, so it must be the user's alone."""
    folder = platformdirs.user_cache_path("omega-jax")
    try:
        # `parents=True` would give the folders above it the default mode.
        for each in (*reversed(folder.parents), folder):
            if not each.exists():
                each.mkdir(mode=0o700, exist_ok=True)
        if hasattr(os, "getuid"):
            status = folder.stat()
            if status.st_uid != os.getuid():
                return None
            folder.chmod(0o700)
            if status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
                for entry in folder.glob("*-cache"):
                    entry.unlink()
    except OSError:
        return None
    return folder


def _forget(folder: Path, module: str) -> None:
    """JAX never writes over an entry, even a broken one, and names only the function that it belongs to."""
    for entry in folder.glob(f"{module}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()


@contextlib.contextmanager
def compiled_code() -> Iterator[None]:
    """Cache in a folder of the user's own, unless JAX has been told of another, or there is none to write in."""
    chosen = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    folder = _private_folder() if chosen is None else Path(chosen)
    if chosen is None and folder is not None:
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    show = warnings.showwarning

    def repair_or_show(message: Warning | str, *details: Any) -> None:
        if (trouble := _TROUBLE.match(str(message))) is None:
            show(message, *details)
        elif folder is not None:
            _forget(folder, trouble[2])

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _TROUBLE.pattern)
        warnings.showwarning = repair_or_show  # pyright: ignore[reportAttributeAccessIssue]
        yield
