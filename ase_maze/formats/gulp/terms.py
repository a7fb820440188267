"""Turns the rows of GULP's potentials into parameters, by GULP's rules for optional numbers."""

from dataclasses import dataclass
from typing import Any

from ase_maze.formats.gulp.text import Block, Line, Site, is_number

_KCAL = 4.3364432032e-2  # eV; GULP's value
_UNITS = {"kc": _KCAL, "kj": _KCAL / 4.184, "ev": 1.0}
_LAYOUTS = {
    "buckingham": "A rho C [rmin] rmax [3 flags]",
    "lennard": "A B [rmin] rmax [2 flags]",
    "morse": "De a r0 [coul [rmin]] rmax [3 flags]",
    "spring": "k2 [k4] [flags]",
    "three": "k theta0 rmax12 rmax13 rmax23 [2 flags], or an rmin before each rmax",
}
_SITE_COUNTS = {"spring": 1, "three": 3}


@dataclass
class Term:
    """One row. Without `parameters` it is a term that ase_maze does not support."""

    name: str
    line: Line
    sites: list[Site]
    parameters: dict[str, Any] | None = None


def unsupported_terms(block: Block, name: str) -> list[Term]:
    """One for each row that names species, or else one that acts on all of them."""
    terms = [Term(name, row, row.sites()[0]) for row in block.rows]
    on_header = Line(block.header.number, block.header.tokens[1:]).sites()[0]
    return [term for term in terms if term.sites] or [Term(name, block.header, on_header)]


def read_terms(block: Block, name: str, fitting: bool, scope: str) -> list[Term]:
    """`scope` is "intra" or "inter" after those options, else empty."""
    header, unit, styles = block.header, 1.0, set()
    unknown = [scope] if scope and name != "spring" else []
    for word in (token.lower() for token in header.tokens[1:] if not is_number(token)):
        if word[:2] in _UNITS:
            unit = _UNITS[word[:2]]
        elif name == "lennard" and word[:3] in ("eps", "zer"):
            styles.add(word[:3])
        elif not word.startswith(("bot", "regu")):
            unknown.append(word)
    if unknown:
        return unsupported_terms(block, " ".join([name, *unknown])) if block.rows else []
    terms = []
    for row in block.rows:
        sites, rest = row.sites(_SITE_COUNTS.get(name, 2))
        numbers = [row.value(token) for token in rest]
        if name == "spring":
            parameters = _spring(row, numbers, unit, fitting)
        elif name == "lennard":
            parameters = _lennard(row, header, numbers, unit, styles)
        else:
            reader = {"buckingham": _buckingham, "morse": _morse, "three": _three}[name]
            parameters = reader(row, numbers, unit)
        terms.append(Term(name if parameters else f"{name} with an rmin", row, sites, parameters))
    return terms


def _without_flags(
    row: Line, name: str, numbers: list[float], lengths: tuple[int, ...], flags: int
) -> list[float]:
    """As in GULP, a row that is too long is taken to end in fit flags."""
    if len(numbers) not in lengths and set(numbers[-flags:]) <= {0, 1}:
        numbers = numbers[:-flags]
    if len(numbers) not in lengths:
        raise row.error(f"{name} takes {_LAYOUTS[name]}, where a flag is 0 or 1.")
    return numbers


def _buckingham(row: Line, numbers: list[float], unit: float) -> dict[str, Any]:
    a, rho, *rest, cutoff = _without_flags(row, "buckingham", numbers, (3, 4, 5), 3)
    c, rmin = [*rest, 0.0, 0.0][:2]
    repulsion = {"A": a * unit, "rho": rho} if a else {}
    return {"form": "buckingham", **repulsion, "C": c * unit, "rmin": rmin, "cutoff": cutoff}


def _lennard(
    row: Line, header: Line, numbers: list[float], unit: float, styles: set[str]
) -> dict[str, Any]:
    powers = [header.value(token) for token in header.tokens if is_number(token)]
    m, n = [*powers, *(12.0, 6.0)[len(powers) :]][:2]
    if not (m.is_integer() and n.is_integer() and 1 <= n < m <= 48):
        raise header.error("the powers must be whole numbers up to 48, the larger one first.")
    a, b, *rmin, cutoff = _without_flags(row, "lennard", numbers, (3, 4), 2)
    if "eps" in styles:
        if not 0 <= b < 1e3:
            raise row.error(f"sigma must be a distance in Å, not {b:g}.")
        # Sigma is the place of the minimum or, with "zero", where the energy crosses zero.
        minimum = b * (m / n) ** (1 / (m - n)) if "zer" in styles else b
        a, b = a * n / (m - n) * minimum**m, a * m / (m - n) * minimum**n
    shape = {"A": a * unit, "B": b * unit, "m": int(m), "n": int(n)}
    return {"form": "lennard-jones", **shape, "rmin": sum(rmin, 0.0), "cutoff": cutoff}


def _morse(row: Line, numbers: list[float], unit: float) -> dict[str, Any]:
    depth, a, r0, *rest, cutoff = _without_flags(row, "morse", numbers, (4, 5, 6), 3)
    subtracted, rmin = [*rest, 0.0, 0.0][:2]
    shape = {"D": depth * unit, "a": a, "r0": r0}
    return {"form": "morse", **shape, "rmin": rmin, "cutoff": cutoff, "coul": subtracted}


def _three(row: Line, numbers: list[float], unit: float) -> dict[str, Any] | None:
    k, theta0, *ranges = _without_flags(row, "three", numbers, (5, 8), 2)
    if len(ranges) == 6:
        if any(ranges[::2]):
            return None
        ranges = ranges[1::2]
    return {"form": "harmonic", "k": k * unit, "theta0": theta0, "cutoffs": ranges}


def _spring(row: Line, numbers: list[float], unit: float, fitting: bool) -> dict[str, Any] | None:
    if not 1 <= len(numbers) <= 4 or not set(numbers[2:]) <= {0, 1}:
        raise row.error(f"spring takes {_LAYOUTS['spring']}, where a flag is 0 or 1.")
    k2, k4 = [*numbers, 0.0][:2]
    if k4 == 1 and len(numbers) < 4:
        if fitting and len(numbers) == 2:
            k4 = 0.0
        elif row.tokens[1 - len(numbers)] == "1":
            raise row.error(
                "the 1 could be k4 or a fit flag. Write 1.0 for k4, or remove the flag."
            )
    if k2 <= 0 or k4 < 0:
        raise row.error("a spring's k2 must be positive, and its k4 not negative.")
    return {"k2": k2 * unit, "k4": k4 * unit}
