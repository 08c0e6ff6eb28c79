"""Libraries that only some formats need."""

import importlib
from typing import Any


def require_extra(module: str, extra: str, subject: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(
            f"{subject}, which needs the extra {extra!r} of omega_jax: "
            f"pip install {package}, or in the clone pip install '.[{extra}]'"
        ) from None
