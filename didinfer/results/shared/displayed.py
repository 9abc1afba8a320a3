"""How results show themselves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from types import FunctionType

from didinfer.limits import within_memory
from didinfer.reporting.summary import Summary


class Displayed(ABC):
    """Prints as its summary, and shows that as HTML in a notebook.

    Its public members work on first use, so each may be the one that runs out of memory.
    """

    def __init_subclass__(cls) -> None:
        guarded = within_memory()
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if isinstance(member, FunctionType):
                setattr(cls, name, guarded(member))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, property(guarded(member.fget)))
            elif isinstance(member, cached_property):
                member.func = guarded(member.func)

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
