"""A fit as versioned JSON."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..data.writing import plain, replacing
from ..model.description import build, describe
from ..numerics.arrays import require_float64
from .parameters import Coordinates
from .regression.records import record_of, term_from
from .scope import Scope
from .uncertainty import Uncertainty

_FORMAT = "omega-jax fit"
_VERSION = 3


def save(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    names, coordinates, position, hessian, spread, freedom, is_composite = fields.pop("_uncertainty")
    fields["data"], fields["fingerprint"] = fields.pop("description"), fields.pop("_fingerprint")
    fields["surplus"] = fields.pop("_scope", Scope())._asdict()
    fields["effects"] = [record_of(term) for term in fields.pop("_terms", ())]
    fields["effective_parameters"] = fields.pop("_effective_parameters", None)
    fields["has_priors"] = fields.pop("_has_priors", False)
    document = {
        "format": _FORMAT,
        "version": _VERSION,
        **fields,
        "process": describe(fields["process"]),
        "stop": describe(fields["stop"]),
        "free": {
            "names": names,
            **coordinates._asdict(),
            "position": position,
            "hessian": hessian,
            "spread": spread,
            "freedom": freedom,
            "is_composite": is_composite,
        },
    }
    text = json.dumps(plain(document), indent=1, allow_nan=False)
    with replacing(Path(path).expanduser()) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def load(path: str | os.PathLike[str]) -> dict[str, Any]:
    require_float64("A saved fit")
    try:
        document = json.loads(Path(path).expanduser().read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not a saved fit: it is not JSON, or is cut short ({error})") from None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise ValueError(f"{path} is not a saved fit: write one with Fit.save or omega-jax fit --save")
    if document.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{path} has format version {document.get('version')}, which needs a later omega_jax"
        )
    try:
        free = document["free"]
        count = len(free["names"])
        low, high, units, position = (
            np.array(free[name], float).reshape(count) for name in (*Coordinates._fields, "position")
        )
        hessian, spread = (
            np.array(free[name], float).reshape(count, count) for name in ("hessian", "spread")
        )
        return {
            "process": build(document["process"], "process"),
            "stop": build(document["stop"], "stop"),
            "starts": {name: float(start) for name, start in document["starts"].items()},
            "log_likelihood": float(document["log_likelihood"]),
            "converged": bool(document["converged"]),
            "notes": tuple(document["notes"]),
            "steps": int(document["steps"]),
            "description": str(document["data"]),
            "_fingerprint": str(document.get("fingerprint", "")),
            # Version 1 did not record it.
            "_scope": Scope() if document["version"] == 1 else _scope(document["surplus"]),
            "_uncertainty": Uncertainty(
                tuple(free["names"]),
                Coordinates(low, high, units),
                position,
                hessian,
                spread,
                float(free.get("freedom", "Infinity")),
                document["version"] > 2 and bool(free["is_composite"]),
            ),
            # Versions 1 and 2 had no covariates and no forecasts.
            **(_regression(document) if document["version"] > 2 else {}),
        }
    except KeyError as error:
        raise ValueError(f"{path} is damaged: it has no {error}") from None
    except (AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None


def _scope(record: dict[str, Any]) -> Scope:
    headings = {str(role): str(heading) for role, heading in record["headings"].items()}
    numbers = (None if record[name] is None else float(record[name]) for name in ("low", "high", "typical"))
    # Version 2 did not record it.
    period = None if record.get("period") is None else float(record["period"])
    return Scope(headings, str(record["unit"]), str(record["kind"]), *numbers, period=period)


def _regression(document: dict[str, Any]) -> dict[str, Any]:
    terms = tuple(map(term_from, document["effects"]))
    names = [name for term in terms for name in term.names]
    if names and document["free"]["names"][-len(names) :] != names:
        raise ValueError("its effects are not those of its estimates")
    count = document["effective_parameters"]
    return {
        "forecast": None if document["forecast"] is None else int(document["forecast"]),
        "_terms": terms,
        "_effective_parameters": None if count is None else float(count),
        "_has_priors": bool(document["has_priors"]),
    }
