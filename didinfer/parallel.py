"""Run many refits, on several processes if asked, with a progress bar once they take long."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import joblib
from tqdm import tqdm

from didinfer.errors import DiDError


@dataclass(frozen=True)
class Workers:
    """`n_jobs` counts processes as joblib does. The results never depend on it."""

    n_jobs: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.n_jobs is not None and (not hasattr(self.n_jobs, "__index__") or not self.n_jobs):
            raise DiDError(
                f"n_jobs must be a number of processes, or -1 for all cores; got {self.n_jobs!r}."
            )

    def map(self, function: Callable[[Any], Any], items: Sequence[Any], unit: str) -> list[Any]:
        """Apply `function` to each item. `unit` is what the progress bar calls an item."""
        results: Any = map(function, items)
        if self.n_jobs != 1 and joblib.effective_n_jobs(self.n_jobs) > 1:
            # Not every joblib backend can hand results back as they finish.
            backend = joblib.parallel.get_active_backend()[0]
            how = "generator" if getattr(backend, "supports_return_generator", False) else "list"
            jobs = map(joblib.delayed(function), items)
            results = joblib.Parallel(self.n_jobs, return_as=how)(jobs)
        if self.progress:
            results = tqdm(results, total=len(items), unit=unit, delay=3, leave=False)
        return list(results)
