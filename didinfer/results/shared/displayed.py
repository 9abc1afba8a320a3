"""How results show themselves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from types import FunctionType

from didinfer.reporting.summary import Summary
from didinfer.results.shared.entry import entry_point


class Displayed(ABC):
    """Prints as its summary, and shows that as HTML in a notebook.

    Results work on first use, so every public member of a subclass is made an entry point.
    """

    def __init_subclass__(cls) -> None:
        for name, member in list(vars(cls).items()):
            if name.startswith("_"):
                continue
            if isinstance(member, FunctionType):
                setattr(cls, name, entry_point(member))
            elif isinstance(member, property) and member.fget:
                setattr(cls, name, property(entry_point(member.fget)))
            elif isinstance(member, cached_property):
                member.func = entry_point(member.func)

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
