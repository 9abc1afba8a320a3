"""What every public call does with an unknown keyword, and when memory runs out."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

from didinfer.errors import DiDError, UnknownKeyword, unknown
from didinfer.limits import within_memory

Function = TypeVar("Function", bound=Callable[..., Any])

# Keywords of other libraries, and ours for the same thing.
_OURS = {
    **dict.fromkeys(("groups", "clusters", "cluster_entity", "unit", "entity"), "cluster"),
    **dict.fromkeys(("freq_weights", "var_weights", "aweights", "w"), "weights"),
    **dict.fromkeys(("vcov", "cov_type", "cov_kwds"), "method"),
    **dict.fromkeys(("random_state", "rng"), "seed"),
    **dict.fromkeys(("n_bootstrap", "n_boot", "n_resamples"), "reps"),
    **dict.fromkeys(("se", "std_error", "ci", "coef_fmt", "statistic"), "below"),
    **dict.fromkeys(("omit", "coef_omit"), "drop"),
    **dict.fromkeys(("order", "regressor_order"), "keep"),
    **dict.fromkeys(("extralines", "add_rows", "info_dict"), "rows"),
    **dict.fromkeys(("dict", "coef_rename"), "labels"),
    "title": "caption",
}
_STANDARD_ERRORS = (
    "Standard errors are shown whenever the inference method has them, as method='cr2' and "
    "method='cluster' do."
)
_BELOW = "In a table, below= chooses among 'std_error', 'interval' and 'pvalue'."


def entry_point(function: Function) -> Function:
    """Make a public call answer an unknown keyword with a pointer to the right one."""
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    known = [name for name in parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        strange = [name for name in keywords if name not in known]
        for name in () if takes_any else strange:
            raise _refusal(function.__name__, name, known)
        try:
            with within_memory():
                return function(*args, **keywords)
        except DiDError as error:
            # A user's method may have an option of any name, so wait until one is refused.
            for name in strange:
                refused = str(error).startswith("Unknown") and repr(name) in str(error)
                if refused and _pointer(function.__name__, name, known):
                    raise _refusal(function.__name__, name, known) from None
            raise

    return cast(Function, call)


def _refusal(function: str, name: str, known: list[str]) -> UnknownKeyword:
    kind, pointer = f"keyword of {function}():", _pointer(function, name, known)
    return UnknownKeyword(
        f"Unknown {kind} {name!r}. {pointer}" if pointer else str(unknown(kind, name, known))
    )


def _pointer(function: str, name: str, known: list[str]) -> str | None:
    """What to do instead, for a keyword that another library has."""
    if name in ("se", "std_error"):
        return f"{_STANDARD_ERRORS} {_BELOW}" if "below" in known else _STANDARD_ERRORS
    if _OURS.get(name) in known:
        return f"Did you mean {_OURS[name]!r}?"
    if function == "from_formula" and _OURS.get(name, name) == "method":
        return "Call .fit(cov_type=...) or .fit(method=...) on its results."
    return None
