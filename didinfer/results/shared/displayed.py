"""How results show themselves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from types import FunctionType

from didinfer.messages import Level, texts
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


class Reported(Displayed):
    """A result that has messages for its reader. A subclass lists them all in `_said`."""

    @property
    @abstractmethod
    def _said(self) -> Sequence[str]: ...

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to distrust these numbers, as strings."""
        return texts(self._said, Level.WARNING)

    @property
    def notes(self) -> tuple[str, ...]:
        """The warnings, followed by everything else that a reader may want to know."""
        return texts(self._said)
