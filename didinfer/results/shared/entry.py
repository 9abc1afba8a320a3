"""What every public call does with an unknown keyword, and when memory runs out."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from didinfer.errors import UnknownKeyword, unknown
from didinfer.limits import within_memory

Function = TypeVar("Function", bound=Callable[..., Any])

# What other libraries call things.
_OURS = {
    **dict.fromkeys(("groups", "clusters", "cluster_entity", "unit", "entity"), "cluster"),
    **dict.fromkeys(("freq_weights", "var_weights", "aweights", "w"), "weights"),
    **dict.fromkeys(("vcov", "cov_type", "cov_kwds"), "method"),
    "random_state": "seed",
    "n_bootstrap": "reps",
}


def entry_point(function: Function) -> Function:
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    known = [name for name in parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        for name in () if takes_any else keywords:
            if name not in known:
                raise UnknownKeyword(_complaint(function.__name__, name, known))
        with within_memory():
            return function(*args, **keywords)

    return cast(Function, call)


def _complaint(function: str, name: str, known: list[str]) -> str:
    kind = f"keyword of {function}():"
    if _OURS.get(name) in known:
        return f"Unknown {kind} {name!r}. Did you mean {_OURS[name]!r}?"
    if function == "from_formula" and _OURS.get(name, name) == "method":
        return (
            f"Unknown {kind} {name!r}. Call .fit(cov_type=...) or .fit(method=...) on its results."
        )
    return str(unknown(kind, name, known))
