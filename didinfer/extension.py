"""Names and options of the classes that users subclass: inference methods and estimators."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from functools import lru_cache


def canonical(name: str) -> str:
    """The standard form of a name: lower case, with underscores in place of hyphens."""
    return name.strip().casefold().replace("-", "_")


def make_dataclass(cls: type, root: type) -> None:
    """Turn the annotated attributes of a subclass of `root` into keyword options.

    This happens on first use, so that a ``@dataclass`` written by the user is applied first.
    """
    for base in reversed(cls.__mro__):
        extends = issubclass(base, root) and base is not root
        if extends and not {"__dataclass_fields__", "__init__"} & vars(base).keys():
            # A new default for an inherited option counts even without an annotation.
            inherited = getattr(base, "__dataclass_fields__", {})
            base.__annotations__ = {
                n: f.type for n, f in inherited.items() if n in vars(base)
            } | inspect.get_annotations(base)
            frozen = getattr(getattr(base, "__dataclass_params__", None), "frozen", False)
            dataclass(base, kw_only=True, frozen=frozen)  # type: ignore[call-overload]


def parameters(cls: type, root: type) -> list[inspect.Parameter]:
    """The options that a subclass of `root` takes."""
    make_dataclass(cls, root)
    return list(_signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]


_signature = lru_cache(maxsize=128)(inspect.signature)
