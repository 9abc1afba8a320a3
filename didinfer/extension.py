"""What the classes that users extend have in common: a name, and options as class attributes."""

from __future__ import annotations

import inspect
from dataclasses import dataclass


def canonical(name: str) -> str:
    """Names ignore case, and a hyphen equals an underscore."""
    return name.strip().casefold().replace("-", "_")


def make_dataclass(cls: type, root: type) -> None:
    """Turn the annotated attributes of a subclass of `root` into keyword options.

    This is done on first use, so that the author's own decorator comes first if there is one.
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
    return list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
