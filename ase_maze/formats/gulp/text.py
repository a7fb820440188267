"""Splits GULP's text into blocks: an option's line, and the rows that follow it."""

import math
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from ase.data import atomic_numbers, chemical_symbols

from ase_maze.errors import ForceFieldError
from ase_maze.formats.gulp import words

_DECIMAL = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_NUMBER = re.compile(f"({_DECIMAL})(?:/({_DECIMAL}))?", re.IGNORECASE | re.ASCII)
_LABEL = re.compile(r"([A-Za-z]{1,2})(\d{0,4})(_\S*)?", re.ASCII)
_SITE_TYPES = {"cor": "core", "she": "shell", "bco": "breathing", "bsh": "breathing"}
_SHORT_SITE_TYPES = {"c": "core", "s": "shell"}
WILDCARD = "X"


class Label(NamedTuple):
    element: str
    suffix: str  # a number, or a library's "_..." tag, or nothing

    def __str__(self) -> str:
        return self.element + self.suffix

    def covers(self, other: "Label") -> bool:
        """A bare symbol stands for every numbered species of its element."""
        if self.element != other.element:
            return self.element == WILDCARD
        return self.suffix.lower() == other.suffix.lower() or (
            not self.suffix and other.suffix.isdigit()
        )


class Site(NamedTuple):
    label: Label
    kind: str


def read_label(token: str) -> Label | None:
    match = _LABEL.fullmatch(token)
    if not match or match[1].capitalize() not in atomic_numbers:
        return None
    return Label(match[1].capitalize(), match[2].lstrip("0") + (match[3] or ""))


def is_number(token: str) -> bool:
    return bool(_NUMBER.fullmatch(token))


class Line(NamedTuple):
    number: int
    tokens: list[str]

    def __str__(self) -> str:
        return f"line {self.number} ({' '.join(self.tokens)[:90]!r})"

    def error(self, message: str) -> ForceFieldError:
        return ForceFieldError(f"{self}: {message}")

    @property
    def word(self) -> str:
        return self.tokens[0].lower()

    def value(self, token: str) -> float:
        match = _NUMBER.fullmatch(token)
        if not match:
            hint = " Write decimals with a point, and no commas." if "," in token else ""
            raise self.error(f"{token!r} is not a number.{hint}")
        top, bottom = (float((part or "1").lower().replace("d", "e")) for part in match.groups())
        if not bottom or not math.isfinite(top / bottom) or abs(top / bottom) > 1e100:
            raise self.error(f"{token!r} is not a finite number.")
        return top / bottom

    def sites(self, count: int | None = None) -> tuple[list[Site], list[str]]:
        """The `count` sites that begin the row, or as many as there are, and the other tokens."""
        tokens = list(self.tokens)
        sites: list[Site] = []
        # A lone c or s is a type only where it cannot be carbon or sulfur.
        leading = next((i for i, token in enumerate(tokens) if is_number(token)), len(tokens))
        short = _SHORT_SITE_TYPES if count and leading == 2 * count else {}
        while tokens and len(sites) != count:
            follower = tokens[1].lower() if len(tokens) > 1 else ""
            kind = _SITE_TYPES.get(follower[:3]) or short.get(follower)
            label = read_label(tokens[0])
            if kind and re.fullmatch(r"[1-9]\d?", tokens[0], re.ASCII):
                label = Label(chemical_symbols[int(tokens[0])], "")
            if label is None:
                break
            sites.append(Site(label, kind or "core"))
            tokens = tokens[2 if kind else 1 :]
        if count is not None and len(sites) < count:
            raise self.error(f"this row must begin with {count} species, like 'O shel' or 'Mg'.")
        return sites, tokens


@dataclass
class Block:
    header: Line
    rows: list[Line] = field(default_factory=list)


def _logical_lines(text: str) -> list[Line]:
    lines, continued = [], False
    for number, raw in enumerate(text.split("\n"), 1):
        content, ampersand, _ = raw.partition("#")[0].partition("&")
        if not content.strip() and not ampersand:
            continue
        if not continued:
            lines.append(Line(number, []))
        lines[-1].tokens.extend(content.split())
        continued = bool(ampersand)
    return [line for line in lines if line.tokens]


def _is_row(line: Line) -> bool:
    first = line.tokens[0]
    return bool(re.match(r"[-+.\d]", first)) or (
        read_label(first) is not None and len(line.tokens) > 1
    )


def _is_keyword_line(line: Line, first: bool, following: Line | None) -> bool:
    tokens = [token.lower() for token in line.tokens]
    if tokens[0].startswith("keyw"):
        return True
    if all(t.startswith(words.HARMLESS_KEYWORDS + words.ENERGY_KEYWORDS) for t in tokens):
        return first or not (following and _is_row(following))
    options = (*words.TERMS, *words.ENCLOSED, *words.COORDINATES, "spec", "libr", "cell", "vect")
    return (
        first
        and not tokens[0].startswith(options)
        and not any(map(is_number, tokens))
        and not (following and _is_row(following))
    )


def split_blocks(text: str) -> tuple[list[Line], list[Block]]:
    """The lines of keywords, and the blocks."""
    lines, index = _logical_lines(text), 0
    keywords: list[Line] = []
    blocks: list[Block] = []
    while index < len(lines):
        line, index = lines[index], index + 1
        closer = next((end for key, end in words.ENCLOSED.items() if line.word.startswith(key)), "")
        if line.word in ("start", "stop"):
            break
        if line.word.startswith("titl") and re.fullmatch(r"\d{1,4}", line.tokens[-1], re.ASCII):
            index += int(line.tokens[-1])
        elif _is_keyword_line(line, index == 1, lines[index] if index < len(lines) else None):
            keywords.append(line)
        elif closer:
            ends = (i for i in range(index, len(lines)) if lines[i].word[:4] == closer)
            index = next(ends, -1) + 1
            if not index:
                raise line.error(f"this block is never closed. Add a line {closer!r}.")
        elif not _is_row(line):
            blocks.append(Block(line))
            index += line.word.startswith(words.WITH_FREE_TEXT) and len(line.tokens) == 1
        elif blocks:
            blocks[-1].rows.append(line)
        else:
            raise line.error("this row follows no option, such as 'species' or 'buckingham'.")
    return keywords, blocks
