"""How results show themselves."""

from __future__ import annotations

from abc import ABC, abstractmethod

from didinfer.reporting.summary import Summary


class Displayed(ABC):
    """Prints as its summary, and shows that as HTML in a notebook."""

    @abstractmethod
    def summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
