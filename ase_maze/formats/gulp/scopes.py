"""Where a term acts: on which pairs or groups, how far out, and how it ends there."""

import math
from typing import Any

from ase_maze.formats.gulp.molecules import molecule_keyword
from ase_maze.formats.gulp.rows import Entry, Style
from ase_maze.formats.gulp.settings import Settings

_INTRA = ("1-2", "1-3", "1-4", "1-5+")
_EVERYWHERE = (*_INTRA, "inter")
# The relations between two ions that each word lets through.
RELATIONS_OF_WORDS = {
    "both": _EVERYWHERE,
    "intra": _INTRA,
    "inter": ("inter",),
    "bond": ("1-2",),
    "o14": ("1-4",),
    "x12": _EVERYWHERE[1:],
    "x13": _EVERYWHERE[2:],
    "x14": _EVERYWHERE[3:],
}
_SHIFTS = {"gradient": "force", "energy": "energy"}
_WITH_POWERS = ("general", "lennard")


def acts_nowhere(style: Style, settings: Settings) -> bool:
    """With no keyword for molecules, no two ions are in the same one."""
    if molecule_keyword(settings.keywords) or style.scope != "intra":
        return False
    if "bond" in style.words:
        raise style.refusal("bond", "It needs molecules. Add the keyword molecule, molmec or molq.")
    return True


def needs_molecules(term: Entry) -> bool:
    blind_to_bonds = ("all", ["own"], [*_EVERYWHERE], [*_EVERYWHERE, "own"])
    return term["scope"] not in blind_to_bonds or term.get("scale14", 1) != 1


def place_group(entry: Entry, style: Style, settings: Settings) -> Entry:
    if not molecule_keyword(settings.keywords) or style.scope == "both":
        return {**entry, "scope": "all"}
    return {**entry, "scope": "bonded" if "bond" in style.words else style.scope}


def place_pair(entry: Entry, style: Style, settings: Settings) -> Entry | None:
    """The term with its scope and its ending, or None if nothing is left of it."""
    scope, scale14 = list(_EVERYWHERE), 1.0
    if molecule_keyword(settings.keywords):
        limits = [
            RELATIONS_OF_WORDS[word]
            for word in (style.scope, *style.words)
            if word in RELATIONS_OF_WORDS
        ]
        scope = [relation for relation in scope if all(relation in limit for limit in limits)]
        scale14 = _scale14(style) if "1-4" in scope else 1.0
    if not scope or entry["rmin"] >= settings.longest_cutoff:
        return None
    cutoff = min(math.inf if entry["cutoff"] is None else entry["cutoff"], settings.longest_cutoff)
    placed = {**entry, "scope": scope, "scale14": scale14}
    placed["cutoff"] = None if cutoff == math.inf else cutoff
    placed.update(_ending(entry, cutoff, style, settings))
    if "c6" in settings.keywords and "inter" in scope and _has_dispersion(entry):
        if entry["form"] == "buck4" or placed.get("shift") or settings.taper:
            reason = "GULP's manual does not define c6 for buck4, or with a shift or a taper."
            raise style.refusal("with the keyword c6", reason)
        placed["long_range"] = True
    return placed


def _scale14(style: Style) -> float:
    """A number below 1 on the potential's line, after any powers."""
    powers = 2 * (style.name in _WITH_POWERS and len(style.numbers) > 1)
    return next((number for number in style.numbers[powers:] if number < 1), 1.0)


def _ending(entry: Entry, cutoff: float, style: Style, settings: Settings) -> dict[str, Any]:
    word = next((word for word in _SHIFTS if word in style.words), None)
    subtraction = entry["form"] == "coulomb-subtraction"
    if word and (subtraction or "bond" in style.words):
        reason = "GULP's manual defines no shift for a bond, or for a share of the Coulomb term."
        raise style.refusal(word, reason)
    ending = {"shift": _SHIFTS[word]} if word else {}
    if settings.taper and not subtraction and cutoff > settings.taper["taper_range"][0]:
        ending.update(settings.taper)
    return ending


def _has_dispersion(entry: Entry) -> bool:
    return entry.get("n", 6) == 6 and bool(
        entry["B"] if entry["form"] == "lennard-jones" else entry.get("C")
    )
