"""Follows a script through its includes, conditions and loops, up to its first run.

Nothing is executed: this only hands out the commands that set the system up.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from ase_maze.formats.lammps import words
from ase_maze.formats.lammps.formulas import evaluate
from ase_maze.formats.lammps.variables import LONGEST_LINE, Variables
from ase_maze.formats.text import Record, read_text

_MOST_REPEATS, _DEEPEST_INCLUDE = 20_000, 16
_WORD = re.compile(r'"""(.*?)"""|"([^"]*)"|\'([^\']*)\'|(\S+)', re.DOTALL)
_COMMENT = re.compile(r'(""".*?"""|"[^"]*"|\'[^\']*\')|#.*', re.DOTALL)
_CURLY_QUOTES = str.maketrans("“”‘’", "\"\"''")


class Command(NamedTuple):
    record: Record
    fault: str = ""  # why its variables could not be put in, which matters only if it is used

    def checked(self) -> Record:
        if self.fault:
            raise self.record.error(f"{self.fault}.")
        return self.record


class _Line(NamedTuple):
    number: int
    text: str
    comment: str


def _split(line: str) -> list[str]:
    return ["".join(parts) for parts in _WORD.findall(line)]


def _logical_lines(path: Path) -> list[_Line]:
    """Continued lines are joined, and those with only a comment dropped."""
    lines, pending, first = [], "", 1
    for number, line in enumerate([*read_text(path).translate(_CURLY_QUOTES).split("\n"), ""], 1):
        first = first if pending else number
        pending += line.rstrip()
        if len(pending) > LONGEST_LINE:
            raise Record(path.name, first, pending[:90].split()).error("this line is too long.")
        if pending.endswith("&"):
            pending = pending[:-1]
        elif pending.count('"""') % 2:
            pending += "\n"
        else:
            if text := _COMMENT.sub(lambda found: found[1] or "", pending).strip():
                lines.append(_Line(first, text, pending.partition("#")[2].strip()))
            pending = ""
    if pending:
        raise Record(path.name, first, pending[:90].split()).error("a triple quote is not closed.")
    return lines


class _Frame:
    """A file that is being read."""

    def __init__(self, path: Path, lines: list[_Line]):
        self.path, self.lines, self.position = path, lines, 0
        self.pending: list[tuple[int, str]] = []  # the commands that an `if` has chosen


class Script:
    def __init__(self, path: Path, given: Mapping[str, str], keyword: Callable[[str], float]):
        self.variables, self._folder = Variables(given, keyword), path.parent
        self._files = {path: _logical_lines(path)}
        self._stack = [_Frame(path, self._files[path])]
        self._skip_jump = False

    def find(self, name: str, record: Record) -> Path:
        """LAMMPS looks in the folder where it runs, which we take to be the script's."""
        potentials = Path(os.environ.get("LAMMPS_POTENTIALS", self._folder))
        for path in (
            self._folder / name,
            self._folder / name.replace("\\", "/"),
            potentials / name,
        ):
            if os.path.isfile(path):
                return path
        raise record.error(f"there is no file {self._folder / name}. Put it there.")

    def comment(self) -> str:
        """What follows the # on the line that has just been handed out."""
        frame = self._stack[-1]
        return frame.lines[frame.position - 1].comment

    def commands(self) -> Iterator[Command]:
        for count, (file, number, text) in enumerate(self._lines()):
            if count > _MOST_REPEATS + sum(map(len, self._files.values())):
                raise Record(file, number, _split(text)).error(
                    f"the script has repeated {_MOST_REPEATS:,} commands and come to no run. Does "
                    "it loop without end?"
                )
            if text.split()[0].lower() in words.STEERING:
                continue
            try:
                command = Command(Record(file, number, _split(self.variables.substituted(text))))
            except ValueError as error:
                command = Command(Record(file, number, _split(text)), str(error))
            name = "".join(command.record.words[:1]).lower()
            if name in words.RUNS:
                return self._warn_of_later_changes()
            if name == "variable":
                self.variables.define(*command)
            elif name in ("if", "include", "jump", "next"):
                getattr(self, f"_{name}")(command.checked())
            elif name and name not in words.STEERING:
                command.record.words[0] = name
                yield command

    def _lines(self) -> Iterator[tuple[str, int, str]]:
        while self._stack:
            frame = self._stack[-1]
            if frame.pending:
                yield frame.path.name, *frame.pending.pop(0)
            elif frame.position < len(frame.lines):
                frame.position += 1
                yield frame.path.name, *frame.lines[frame.position - 1][:2]
            else:
                self._stack.pop()

    def _warn_of_later_changes(self) -> None:
        for file, number, text in self._lines():
            record = Record(file, number, _split(text))
            style = "".join(record.words[3:4]) if record.words[0] == "fix" else "nve"
            if record.words[0] in words.CHANGES or not words.only_steers(style):
                return record.warn(
                    "this comes after the first run, so it is left out. The result is the system "
                    "as it stands before that run."
                )

    def _open(self, name: str, record: Record) -> _Frame:
        path = self.find(name, record)
        if path not in self._files:
            self._files[path] = _logical_lines(path)
        return _Frame(path, self._files[path])

    def _include(self, record: Record) -> None:
        frame = self._open(record.word(1), record)
        if any(os.path.samefile(frame.path, outer.path) for outer in self._stack):
            raise record.error(f"{frame.path.name} includes itself, in a loop. Remove this line.")
        if len(self._stack) > _DEEPEST_INCLUDE:
            raise record.error(f"includes are nested more than {_DEEPEST_INCLUDE} deep.")
        self._stack.append(frame)

    def _next(self, record: Record) -> None:
        self._skip_jump = self.variables.advance(record.words[1:])

    def _jump(self, record: Record) -> None:
        if self._skip_jump:
            self._skip_jump = False
            return
        here = self._stack[-1]
        same = record.word(1) == "SELF"
        frame = _Frame(here.path, here.lines) if same else self._open(record.words[1], record)
        if len(record.words) > 2:
            wanted = ["label", record.words[2]]
            places = (i for i, line in enumerate(frame.lines) if line.text.split() == wanted)
            frame.position = next(places, -1)
            if frame.position < 0:
                raise record.error(f"{frame.path.name} has no label {record.words[2]!r}.")
        self._stack[-1] = frame

    def _if(self, record: Record) -> None:
        if record.word(2) != "then":
            raise record.error('expected: if "condition" then "command" ...')
        rest = record.words[1:2] + record.words[3:]
        while rest:
            condition, *rest = rest
            stop = next((i for i, word in enumerate(rest) if word in ("elif", "else")), len(rest))
            branch, rest = rest[:stop], rest[stop:]
            rest = ["1", *rest[1:]] if rest[:1] == ["else"] else rest[1:]
            try:
                holds = evaluate(self.variables.substituted(condition), look_up=str)
            except ValueError as error:
                others = [word for word in branch + rest if word.strip() not in ("", "1")]
                if all(word.split()[0] in words.STEERING for word in others):
                    return
                raise record.error(f"{error}.") from None
            if holds:
                self._stack[-1].pending[:0] = [(record.number, c) for c in branch if c.strip()]
                return
