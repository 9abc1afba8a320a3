"""What the user asked for, with each role resolved to columns."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from didinfer.errors import DiDError
from didinfer.formula.text import Grouping, column_name, parse_grouping


@dataclass(frozen=True)
class Roles:
    """The columns that group and weigh the rows.

    `default_cluster` and `default_time` say which roles came from the order of the effects.
    """

    effects: tuple[Grouping, ...]
    cluster: Grouping
    time: str | None
    weights: str | None
    size: str | None
    default_cluster: bool
    default_time: bool

    @classmethod
    def resolve(
        cls,
        effect_texts: list[str],
        columns: Collection[str],
        cluster: str | None,
        time: str | None,
        weights: str | None,
        size: str | None,
    ) -> Roles:
        effects = tuple(dict.fromkeys(parse_grouping(text, columns) for text in effect_texts))
        groups = (
            Grouping(effects[0].columns) if cluster is None else parse_cluster(cluster, columns)
        )
        time, weights, size = (
            None if name is None else column_name(name, columns) for name in (time, weights, size)
        )
        if (time,) == groups.columns:
            raise DiDError(
                f"{time!r} cannot be both the cluster and the time. The cluster defaults to the "
                "first effect: put the unit first, or pass cluster=."
            )
        period = time
        others = [effect for effect in effects if effect.columns != groups.columns]
        # Beside the cluster's own effects, the second effect; or the only other one.
        later = (
            others if len(others) == 1 else [effect for effect in others if effect != effects[0]]
        )
        if (
            time is None
            and len(effects) > 1
            and later
            and len(later[0].columns) == 1
            and not later[0].slopes
        ):
            period = later[0].columns[0]
        return cls(effects, groups, period, weights, size, cluster is None, time is None)

    @property
    def keys(self) -> list[str]:
        """The columns whose distinct combinations are the cells."""
        names = [*self.cluster.columns, *([self.time] if self.time else [])]
        names += [name for effect in self.effects for name in (*effect.columns, *effect.slopes)]
        return list(dict.fromkeys(names))


def parse_cluster(text: str, columns: Collection[str]) -> Grouping:
    if isinstance(text, (list, tuple)) or (
        "+" in str(text) and str(text).strip("`") not in columns
    ):
        raise DiDError(
            f"cluster must name one grouping; got {text!r}. Two-way clustering is not supported."
        )
    grouping = parse_grouping(text, columns)
    if grouping.slopes:
        raise DiDError(f"The cluster {text!r} cannot have a slope. Write a or a^b.")
    return grouping
