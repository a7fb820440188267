"""Joins a GULP file and its libraries into a force field, with every wildcard spelled out."""

import os
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import Any

from ase_maze.errors import ForceFieldError
from ase_maze.forcefield.schema import Angle, Buckingham, LennardJones, Morse, Table, validated
from ase_maze.formats.gulp.contents import Contents, read_contents, warn
from ase_maze.formats.gulp.terms import Term
from ase_maze.formats.gulp.text import WILDCARD, Label, Line, Site

COULOMB_CONSTANT = 14.3997584  # eV Å/e², GULP's
_SCHEMAS: dict[str, type[Table]] = {
    "buckingham": Buckingham,
    "lennard": LennardJones,
    "morse": Morse,
    "three": Angle,
}
Aliases = dict[Label, Label]  # each species, as the file that a term stands in calls it


def parse_gulp(text: str, folder: Path, read_text: Callable[[Path], str]) -> dict[str, Any]:
    own = read_contents(text)
    libraries = [_read_library(line, folder, read_text) for line in own.libraries]
    labels = _labels(own) or [label for library in libraries for label in _labels(library)]
    if not labels:
        raise ForceFieldError(
            "it defines no species. A GULP file needs a 'species' block or charges on its "
            "coordinate lines; a TOML or JSON file needs that suffix."
        )
    mapped = {label: _library_label(own, label) for label in labels}
    sources = [(own, {label: label for label in labels})] + [(lib, mapped) for lib in libraries]
    model = _Model({label: _charges(label, sources) for label in labels}, own.longest_cutoff)
    for contents, aliases in sources:
        for term in contents.terms:
            model.add(term, aliases, quiet=contents is not own)
    return model.content(own)


def _read_library(line: Line, folder: Path, read_text: Callable[[Path], str]) -> Contents:
    name = line.tokens[1] if len(line.tokens) > 1 else ""
    for place, suffix in product([folder, os.environ.get("GULP_LIB", folder)], ("", ".lib")):
        if name and os.path.isfile(path := Path(place, name + suffix)):
            try:
                library = read_contents(read_text(path))
            except ForceFieldError as error:
                raise ForceFieldError(f"in its library {path}, {error}") from None
            if library.libraries:
                raise line.error(f"{path} loads a library itself. Load that one directly.")
            return library
    raise line.error("the library was not found. Put it beside this file, or set GULP_LIB.")


def _labels(contents: Contents) -> list[Label]:
    labels = list(dict.fromkeys(site.label for site in contents.lines))
    placed = {site.label for site in contents.placed}
    if placed:  # a bare O that only lends its charge to O1 and O2 is no species of its own
        return [a for a in labels if a in placed or not any(a.covers(b) for b in placed)]
    named = (site.label for term in contents.terms if term.parameters for site in term.sites)
    numbered = [b for b in named if b.suffix.isdigit() and any(a.covers(b) for a in labels)]
    return list(dict.fromkeys(labels + numbered))


def _library_label(own: Contents, label: Label) -> Label:
    aliases = own.library_labels
    return aliases.get(label) or next((aliases[a] for a in aliases if a.covers(label)), label)


def _charges(label: Label, sources: list[tuple[Contents, Aliases]]) -> dict[str, float]:
    """By "core" and "shell". As in GULP, a charge on a coordinate line beats one in `species`."""
    own, charges = sources[0][0], {}
    for kind in ("core", "shell"):
        offers = [
            charge
            for contents, aliases in sources
            for site, charge in sorted(
                contents.declared.items(), key=lambda x: not x[0].label.suffix
            )
            if site.kind == kind and site.label.covers(aliases[label]) and charge is not None
        ]
        site = Site(label, kind)
        if placed := own.placed.get(site):
            if offers and abs(offers[0] - placed) > 1e-6:
                warn(own.lines[site], f"the coordinates' charge {placed:g} replaces {offers[0]:g}.")
            charges[kind] = placed
        elif offers:
            charges[kind] = offers[0]
        elif site in own.lines:
            if own.placed.get(site) is None and (own.libraries or site in own.declared):
                raise own.lines[site].error(f"no charge is given for {label} {kind}.")
            charges[kind] = 0.0
    if "core" not in charges:
        raise ForceFieldError(f"{label} has no core. Add a row '{label} core CHARGE' to species.")
    return charges


class _Model:
    def __init__(self, charges: dict[Label, dict[str, float]], longest_cutoff: float):
        self._charges, self._longest_cutoff = charges, longest_cutoff
        self._springs: dict[Label, dict[str, float]] = {}
        self._lists: dict[str, list[dict[str, Any]]] = {
            "pairs": [],
            "angles": [],
            "unsupported": [],
        }

    def add(self, term: Term, aliases: Aliases, quiet: bool) -> None:
        """`quiet` is for a library, most of whose terms concern other species."""
        wanted = term.sites
        if term.name == "spring":
            wanted = [wanted[0]._replace(kind="shell")]
        if term.parameters is None or any(site.kind == "breathing" for site in wanted):
            self._add_unsupported(term, aliases)
            return
        options = [
            [
                Site(label, site.kind)
                for label, charges in self._charges.items()
                if site.label.covers(aliases[label]) and site.kind in charges
            ]
            for site in wanted
        ]
        # A term on an element that the file lacks cannot be missed: that element is refused.
        elements = {label.element for label in self._charges}
        if not quiet and not all(options) and all(s.label.element in elements for s in wanted):
            missing = wanted[options.index([])]
            warn(term.line, f"this term is unused, as there is no {missing.label} {missing.kind}.")
        centre = 1 if term.name == "three" else 0
        distinct = {
            (*s[:centre], frozenset(s[centre:])): s for s in reversed(list(product(*options)))
        }
        for sites in reversed(distinct.values()):
            self._add_one(term, sites, dict(term.parameters))

    def _add_unsupported(self, term: Term, aliases: Aliases) -> None:
        patterns = {site.label for site in term.sites if site.label.element != WILDCARD}
        options = [[str(a) for a in self._charges if p.covers(aliases[a])] for p in patterns]
        for species in sorted({tuple(sorted(set(labels))) for labels in product(*options)}):
            entry = {"name": term.name, "line": term.line.number, "species": species}
            self._lists["unsupported"].append(entry)

    def _add_one(self, term: Term, sites: tuple[Site, ...], parameters: dict[str, Any]) -> None:
        if term.name == "spring":
            spring = self._springs.setdefault(sites[0].label, {"k2": 0.0, "k4": 0.0})
            if spring["k2"]:
                warn(term.line, f"{sites[0].label} has a spring already; as in GULP, they add up.")
            spring.update({key: spring[key] + parameters[key] for key in spring})
            return
        names = [f"{site.label}.{site.kind}" for site in sites]
        if term.name == "three":  # GULP names the centre first
            entries = [{**parameters, "sites": [names[1], names[0], names[2]]}]
        else:
            subtracted = parameters.pop("coul", 0.0)
            parameters["cutoff"] = min(parameters["cutoff"], self._longest_cutoff)
            entries = [{**parameters, "sites": names}]
            if subtracted:
                first, second = (self._charges[site.label][site.kind] for site in sites)
                strength = -subtracted * COULOMB_CONSTANT * first * second
                span = {key: entries[0][key] for key in ("sites", "rmin", "cutoff")}
                entries.append({"form": "lennard-jones", "A": strength, "m": 1, **span})
        validated(_SCHEMAS[term.name], entries[0], str(term.line))
        self._lists["angles" if term.name == "three" else "pairs"] += entries

    def content(self, own: Contents) -> dict[str, Any]:
        species = {}
        for label, charges in self._charges.items():
            entry: dict[str, Any] = {"element": label.element} if label.suffix else {}
            entry["core_charge"] = charges["core"]
            if "shell" in charges:
                entry.update(shell_charge=charges["shell"], **self._spring_of(label, own))
            species[str(label)] = entry
        return {"coulomb_constant": COULOMB_CONSTANT, "species": species, **self._lists}

    def _spring_of(self, label: Label, own: Contents) -> dict[str, float]:
        if label in self._springs:
            return self._springs[label]
        if any(entry["species"] == (str(label),) for entry in self._lists["unsupported"]):
            return {"k2": 1.0}  # never used: the unsupported term, perhaps its spring, bars it
        message = f"{label} has a shell but no spring. Add one under 'spring'."
        line = own.lines.get(Site(label, "shell"))
        raise line.error(message) if line else ForceFieldError(message)
