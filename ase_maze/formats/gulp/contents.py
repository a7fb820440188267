"""Collects what one GULP file says about charges and terms."""

import warnings
from dataclasses import dataclass, field

from ase_maze.formats.gulp import words
from ase_maze.formats.gulp.terms import Term, read_terms, unsupported_terms
from ase_maze.formats.gulp.text import (
    WILDCARD,
    Block,
    Label,
    Line,
    Site,
    is_number,
    read_label,
    split_blocks,
)


def warn(line: Line, message: str) -> None:
    warnings.warn(f"GULP file, {line}: {message}", UserWarning, stacklevel=2)


@dataclass
class Contents:
    declared: dict[Site, float | None] = field(default_factory=dict)  # under `species`
    placed: dict[Site, float | None] = field(default_factory=dict)  # on coordinate lines
    lines: dict[Site, Line] = field(default_factory=dict)
    library_labels: dict[Label, Label] = field(default_factory=dict)
    libraries: list[Line] = field(default_factory=list)
    terms: list[Term] = field(default_factory=list)
    longest_cutoff: float = float("inf")

    def note(
        self, table: dict[Site, float | None], site: Site, charge: float | None, row: Line
    ) -> None:
        if site.label.element == WILDCARD:
            raise row.error("a species must be a chemical element.")
        if site.kind == "breathing":
            self.terms.append(Term("breathing radius", row, [site]))
            core = row.tokens[1].lower().startswith("bc")
            site = site._replace(kind="core" if core else "shell")
        spelling = (s.label for s in self.lines if str(s.label).lower() == str(site.label).lower())
        site = site._replace(label=next(spelling, site.label))
        known = table.get(site)
        if known is not None and charge is not None and abs(known - charge) > 1e-9:
            raise row.error(
                f"{site.label} {site.kind} already has the charge {known:g}. Give ions with "
                "different charges different labels, like O1 and O2."
            )
        table[site] = known if charge is None else charge
        self.lines.setdefault(site, row)

    def read_species(self, row: Line) -> None:
        (site,), rest = row.sites(1)
        alias = next((read_label(token) for token in rest if read_label(token)), None)
        if alias:
            self.library_labels[site.label] = alias
            rest = [t for t in rest if not read_label(t) and t.lower()[:3] not in ("cor", "she")]
        if len(rest) > 1:
            raise row.error("a species row is a label, core or shel, and one charge.")
        self.note(self.declared, site, row.value(rest[0]) if rest else None, row)

    def read_coordinates(self, row: Line, flagged: bool) -> None:
        (site,), rest = row.sites(1)
        # Words such as "fix" or "T" may follow the numbers.
        end = next((i for i, token in enumerate(rest) if token[0].isalpha() or token == "%"), None)
        extras = rest[3:end]
        if len([row.value(token) for token in rest[:end]]) < 3:
            raise row.error("a coordinate row needs x, y and z.")
        if len(extras) >= 3 and set(extras[-3:]) <= {"0", "1"}:
            covered = any(s.label.covers(site.label) for s in self.declared)
            if flagged or len(extras) > 3 or covered:
                extras = extras[:-3]
        self.note(self.placed, site, row.value(extras[0]) if extras else None, row)


def read_contents(text: str) -> Contents:
    contents, scope = Contents(), ""
    keyword_lines, blocks = split_blocks(text)
    keywords = [token.lower() for line in keyword_lines for token in line.tokens]
    for line in keyword_lines:
        for token in map(str.lower, line.tokens):
            if token.startswith(words.ENERGY_KEYWORDS) and not token.startswith("norep"):
                contents.terms.append(Term(f"keyword {token}", line, []))
    fitting = "fit" in keywords and not any(word.startswith("nofl") for word in keywords)
    flagged = any(word.startswith(words.FLAGGED_RUNS) for word in keywords) and not any(
        word.startswith(words.UNFLAGGED) for word in keywords
    )
    for block in (block for block in blocks if block.header.word.startswith("spec")):
        for row in block.rows:  # the count on the header is often wrong, and not needed
            contents.read_species(row)
    for block in blocks:
        header, word = block.header, block.header.word
        if word[:4] in words.TERMS and word != "buck4" and not word.startswith("buck_"):
            contents.terms += read_terms(block, words.TERMS[word[:4]], fitting, scope)
        elif word.startswith(words.COORDINATES):
            for row in block.rows:
                contents.read_coordinates(row, flagged)
        elif not word.startswith("spec"):
            if word in ("inter", "both") or word.startswith(("intra", "interm")):
                scope = "" if word == "both" else word[:5]
            elif word.startswith("libr"):
                contents.libraries.append(header)
            elif word == "cutp" and len(header.tokens) == 2 and is_number(header.tokens[1]):
                contents.longest_cutoff = header.value(header.tokens[1])
            elif not word.startswith(words.HARMLESS):
                contents.terms += unsupported_terms(block, word)
                continue
            _refuse_stray_rows(block)
    return contents


def _refuse_stray_rows(block: Block) -> None:
    for row in block.rows if not block.header.word.startswith(words.WITH_ATOM_ROWS) else ():
        if read_label(row.tokens[0]):
            raise row.error(
                f"this row follows {block.header.word!r}, which takes no species. Is the name of "
                "its potential missing?"
            )
