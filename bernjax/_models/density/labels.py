"""The names that came with the data, for summaries and plots."""

from collections.abc import Hashable, Iterable
from typing import Any, NamedTuple, Self

from bernjax._runtime.frames import series_name


class Labels(NamedTuple):
    column: str | None = None
    grouped_by: str | None = None
    keys: tuple[Hashable, ...] | None = None  # of a batch's groups
    group: str | None = None  # of one fit that was taken from such a batch

    @classmethod
    def of(cls, data: Any, keys: tuple[Hashable, ...] | None = None) -> Self:
        if keys is None:
            return cls(series_name(data))
        if isinstance(data, dict):
            return cls(_shared(map(series_name, data.values())), None, keys)
        # A groupby's sizes are indexed by the columns that it was grouped by.
        by = data.size().index.names if hasattr(data, "ngroups") else ()
        column = series_name(getattr(data, "obj", None))
        return cls(column, ", ".join(str(name) for name in by if name is not None) or None, keys)

    def of_row(self, row: int) -> Self:
        if self.keys is None:
            return self
        prefix = f"{self.grouped_by} = " if self.grouped_by else ""
        return type(self)(self.column, group=prefix + key_in_words(self.keys[row]))

    @property
    def subject(self) -> str:
        """What a title adds, as in " of price, cut = Fair"."""
        by = f" by {self.grouped_by}" if self.grouped_by else ""
        words = ", ".join(filter(None, (self.column, self.group)))
        return f" of {words}{by}" if words else by


def key_in_words(key: Hashable) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def _shared(names: Iterable[str | None]) -> str | None:
    first, *others = set(names)
    return None if others else first
