"""What the reader cannot translate. It bars only the structures that it would act on."""

from collections.abc import Iterable
from typing import Any

from ase_maze.formats.gulp.text import Label, Line


class UnsupportedError(Exception):
    """A row that is valid in GULP, but has no translation."""

    def __init__(self, name: str, reason: str | None = None):
        super().__init__(name)
        self.name, self.reason = name, reason


class Refusals:
    def __init__(self) -> None:
        self._entries: dict[tuple[str, ...], dict[str, Any]] = {}

    def add(
        self, name: str, line: Line, labels: Iterable[Label] = (), reason: str | None = None
    ) -> None:
        """Bar the structures that hold all of `labels`. One cause for each set is enough."""
        species = tuple(sorted(set(map(str, labels))))
        entry = {"name": name, "line": line.number, "species": species}
        self._entries.setdefault(species, {**entry, "file": line.file or None, "reason": reason})

    def bars(self, label: Label) -> bool:
        return () in self._entries or (str(label),) in self._entries

    def entries(self) -> list[dict[str, Any]]:
        return list(self._entries.values())
