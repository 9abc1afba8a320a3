"""What every table says about the model that it comes from."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

from didinfer.cells.design import Design
from didinfer.data.dropped import dropped_note
from didinfer.errors import DiDError, counted
from didinfer.limits import within_memory
from didinfer.reporting.numerals import coverage


def time_label(design: Design) -> str:
    return f"{design.time} ({counted(design.n_periods, 'period')})" if design.time else "none"


@dataclass(frozen=True)
class Context:
    """The design, the first step's model if there was one, and the warnings raised by the fit."""

    design: Design
    nobs: int
    first_step: str | None
    warnings: tuple[str, ...]
    estimator: str
    two_way: bool = True

    def of(self, estimator: str) -> Context:
        """For an estimate other than the regression's coefficient."""
        return replace(self, estimator=estimator, two_way=False)

    @property
    def roles(self) -> str:
        design = self.design
        time = time_label(design)
        return (
            f"Outcome: {design.outcome}. Treatment: {design.treatment}. Cluster: {design.cluster} "
            f"({design.n_treated:,} treated, {counted(design.n_controls, 'control')}). Time: "
            f"{time}.{'' if self.two_way else f' Estimator: {self.estimator}.'}"
        )

    @contextlib.contextmanager
    def explaining(self) -> Iterator[None]:
        """An error for lack of controls also names the dropped rows, which often took them."""
        try:
            with within_memory():
                yield
        except DiDError as error:
            if self.design.n_controls > 1 or not self.design.dropped_rows:
                raise
            raise type(error)(f"{error} {dropped_note(self.design.dropped_rows)}") from None

    def axis_label(self, alpha: float) -> str:
        return f"Effect of {self.design.treatment}, with {coverage(alpha)} interval"

    @property
    def footer(self) -> list[str]:
        return [*map(warning_line, self.warnings), self.roles]


def warning_line(text: str) -> str:
    return f"Warning: {text}"
