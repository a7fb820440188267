"""How GULP finds molecules: its keywords, the covalent radii, `rtol` and `nobond`."""

from itertools import combinations_with_replacement, product
from typing import Any

from ase_maze.formats.gulp.blocks import Block, Deck
from ase_maze.formats.gulp.refusals import Refusals
from ase_maze.formats.gulp.settings import positive_value
from ase_maze.formats.gulp.species import Ion
from ase_maze.formats.gulp.text import Line

OPTIONS = ("bondtype", "connect", "covalent", "molatom", "molrigid", "nobond", "rtol")
# In Å, as GULP 6.1.2 uses them. They differ from ASE's, and its manual does not list them.
_RADII = {
    **{"H": 0.37, "Li": 0.68, "C": 0.77, "N": 0.75, "O": 0.73, "F": 0.71, "Na": 0.97, "Mg": 1.10},
    **{"Al": 1.35, "Si": 1.20, "S": 1.02, "Cl": 0.99, "K": 1.33, "Ca": 0.99, "Sr": 1.12},
    **{"Ba": 1.34},
}
_EXCLUSIONS = {"molq": "none", "molmec": "1-3", "molecule": "molecule"}


def molecule_keyword(keywords: dict[str, Line]) -> str | None:
    """`molq` and `molmec` narrow what any other keyword that starts with mol asks for."""
    return next((name for name in _EXCLUSIONS if name in keywords), None)


def _entries(block: Block) -> list[Line]:
    """What follows the option's name, and its rows."""
    first = block.header._replace(tokens=block.header.tokens[1:])
    return [first, *block.rows] if first.tokens else block.rows


def read_molecules(
    deck: Deck, keywords: dict[str, Line], ions: list[Ion], refusals: Refusals
) -> dict[str, Any]:
    """The force field's table `molecules`, for a file that has a keyword for them."""
    keyword = molecule_keyword(keywords) or ""
    if "molq" in keywords and "molmec" in keywords:
        refusals.add("keyword molmec", keywords["molmec"], reason="It contradicts molq. Keep one.")
    radii, tolerance = dict(_RADII), 1.2
    barred: list[tuple[str, str]] = []
    for part in (deck, *deck.libraries):
        for block in part.named(*OPTIONS):
            if block.name == "rtol":
                tolerance = positive_value(block)
            elif block.name == "covalent":
                radii.update(map(_read_radius, _entries(block)))
            elif block.name == "nobond":
                for row in _entries(block):
                    ends = [
                        [str(ion.label) for ion in ions if ion.answers_to(label, part is not deck)]
                        for label, *_ in row.sites(2)[0]
                    ]
                    barred += product(ends[0], ends[1])
            else:
                reason = "Bonds are found by distance here. Steer that with covalent and nobond."
                refusals.add(block.name, block.header, reason=reason)
    if "noautobond" in keywords:
        radii = {ion.label.element: 0.0 for ion in ions}
    known = {str(ion.label): radii[ion.label.element] for ion in ions if ion.label.element in radii}
    for first, second in combinations_with_replacement([ion.label for ion in ions], 2):
        a, b = str(first), str(second)
        missing = [label.element for label in (first, second) if label.element not in radii]
        may_bond = known.get(a, 1) and known.get(b, 1) and not {(a, b), (b, a)} & set(barred)
        if missing and may_bond and not (refusals.bars(first) or refusals.bars(second)):
            reason = (
                f"GULP's covalent radius of {missing[0]} is not known here. Copy it from GULP's "
                f"output into the lines 'element', 'covalent {missing[0]} RADIUS' and 'end'. A "
                "radius of 0 keeps the ion out of all molecules."
            )
            refusals.add(f"keyword {keyword}", keywords[keyword], [first, second], reason)
    return {
        "exclude_coulomb": _EXCLUSIONS[keyword],
        "radii": known,
        "tolerance": tolerance,
        "no_bond": list(dict.fromkeys(barred)),
    }


def _read_radius(row: Line) -> tuple[str, float]:
    (site,), rest = row.sites(1)
    if len(rest) != 1 or not site.label.element or not 0 <= row.value(rest[0]) <= 5:
        raise row.error("covalent takes an element and its radius in Å.")
    return site.label.element, row.value(rest[0])
