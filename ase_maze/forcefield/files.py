"""Turns a force-field file into a plain dict, however it was saved."""

import codecs
import json
import re
import tomllib
from pathlib import Path
from typing import Any

from ase_maze.errors import ForceFieldError
from ase_maze.formats.gulp import parse_gulp

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What word processors, web pages and DOS leave behind.
_LOOKALIKES = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None}
)


def decode(raw: bytes) -> str:
    """UTF-8, -16 or -32, else Windows-1252 or Latin-1, with any line ends."""
    encodings = [name for mark, name in _MARKS if raw.startswith(mark)][:1]
    if not encodings and raw.count(0) > len(raw) // 4:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r+\n?", "\n", text).translate(_LOOKALIKES)
    raise ForceFieldError("it is not a text file. Save it as plain text in UTF-8.")


def _read_text(path: Path) -> str:
    return decode(path.read_bytes())


def read_content(path: Path) -> Any:
    try:
        return _parse(_read_text(path), path)
    except OSError as error:
        raise ForceFieldError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise ForceFieldError(f"Cannot read {path}: {error}") from None


def _parse(text: str, path: Path) -> Any:
    suffix = path.suffix.lower()
    if not text.strip():
        raise ForceFieldError("it is empty.")
    try:
        if suffix == ".json" or (suffix != ".toml" and text.lstrip().startswith("{")):
            return json.loads(text, object_pairs_hook=_refuse_repeated_keys)
        if suffix == ".toml" or re.search(r"^\s*\[+species\b", text, re.MULTILINE):
            return tomllib.loads(text)
    except (json.JSONDecodeError, tomllib.TOMLDecodeError) as error:
        raise ForceFieldError(_explain_syntax(error, text)) from None
    return parse_gulp(text, path.parent, _read_text)


def _refuse_repeated_keys(entries: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in entries:
        if key in table:
            raise ForceFieldError(f"the key {key!r} stands twice in one table. Keep one.")
        table[key] = value
    return table


def _explain_syntax(error: Exception, text: str) -> str:
    place = re.search(r"line (\d+)", str(error))
    lines = text.split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1].strip() if place else ""
    hint = ""
    if re.search(r"[:=]\s*-?\d+,\d", line):
        hint = " Write decimals with a point, not a comma."
    elif re.search("[“”‘’]", line):
        hint = ' Use straight quotes (").'
    return f"{error}: {line[:100]!r}.{hint}"
