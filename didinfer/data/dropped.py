"""Record which rows were dropped and why, and warn if that changes the design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from didinfer.arrays import Floats, Ints
from didinfer.data.labels import Labels
from didinfer.errors import DiDError, counted, listing


@dataclass(frozen=True)
class Dropped:
    """The dropped rows, in groups that share their labels and their reason.

    For each group, `count` is its number of rows, `reason` is a position in `reasons`, and
    `treatment` is its treatment, or NaN if that is not known.
    """

    reasons: list[str]
    reason: Ints
    count: Floats
    labels: dict[str, Labels]
    treatment: Floats

    @property
    def by_reason(self) -> dict[str, int]:
        totals = np.bincount(self.reason, self.count, len(self.reasons))
        return {reason: int(total) for reason, total in zip(self.reasons, totals) if total}

    def warnings(self, kept: pd.DataFrame, columns: tuple[str, ...]) -> list[str]:
        """Warn if whole clusters, a cluster's treatment, or most of one group's rows were dropped.

        `kept` is indexed by the clusters that `columns` define. Its columns "off" and "on" count
        the remaining untreated and treated rows, and "treated" marks the treated clusters.
        """
        known = np.all([self.labels[name].codes >= 0 for name in columns], axis=0)
        parts = [self.labels[name].decode()[known] for name in columns]
        cluster = parts[0] if len(parts) == 1 else ["^".join(map(str, row)) for row in zip(*parts)]
        treatment, count = self.treatment[known], self.count[known]
        rows = pd.DataFrame(
            {"off": count * (treatment == 0), "on": count * (np.abs(treatment) > 0), "all": count},
            index=pd.Index(cluster),
        )
        lost = rows.groupby(level=0, sort=False).sum()
        kept, lost = kept.astype(float).align(lost, axis=0, fill_value=0)
        left = kept["off"] + kept["on"]
        both = (kept[["off", "on"]] + lost[["off", "on"]] > 0).all(axis=1)
        treated, name = (kept["treated"] > 0) | both, "^".join(columns)
        found = {}
        if (untreated := treated & (kept["treated"] == 0)).any():
            labels = listing(kept.index[untreated])
            found[f"the treated {name} {labels} no longer counts as treated"] = untreated
        if (gone := (left == 0) & ~treated).any():
            whole = counted(int(gone.sum()), "cluster")
            found[f"all rows of {whole} are lost ({name} {listing(kept.index[gone])})"] = gone
        for side, member, gone_rows, left_rows in (
            ("the control clusters' rows", ~treated, lost["all"], left),
            ("the treated clusters' rows", treated, lost["all"], left),
            ("the treated rows", treated, lost["on"], kept["on"]),
            ("the treated clusters' untreated rows", treated, lost["off"], kept["off"]),
        ):
            share = gone_rows[member].sum() / max((gone_rows + left_rows)[member].sum(), 1)
            if share > 0.5:
                found[f"{share:.0%} of {side} are lost"] = member
                break
        if not found:
            return []
        touched = rows.index.isin(kept.index[np.any(list(found.values()), axis=0)])
        totals = np.bincount(self.reason[known][touched], count[touched])
        causes = [self.reasons[at] for at in np.argsort(-totals) if totals[at] >= totals.max() / 10]
        message = (
            f"Dropped rows ({listing(causes)}) change the design: {'; '.join(found)}. Check that "
            "this is what you intend."
        )
        if np.isnan(treatment[touched]).all():
            message += (
                " If the treatment is missing because these units are never treated, set it to 0 "
                "there, or give them a start date after the last period."
            )
        return [message]


def dropped_note(dropped: Mapping[str, int]) -> str:
    reasons = "; ".join(f"{reason}: {count:,}" for reason, count in dropped.items())
    return f"Dropped {counted(sum(dropped.values()), 'row')} ({reasons})." if dropped else ""


def no_rows(dropped: Dropped | None) -> DiDError:
    cause = dropped_note(dropped.by_reason) if dropped else "The data are empty."
    return DiDError(f"No rows are left to fit. {cause}")
