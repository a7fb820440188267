"""GULP's pair potentials, and those within one ion, as terms of a force field."""

from numpy.polynomial import Polynomial

from ase_maze.formats.gulp.rows import Entry, Potential, Row

_BONDING = ("bond", "x12", "x13", "x14", "o14")
_ENDINGS = (*_BONDING, "energy", "gradient")
# The manual's defaults for `zbl`, in the order of its rows.
_ZBL = {
    **{"b1": 0.18175, "c1": 3.19980, "b2": 0.50986, "c2": 0.94229, "b3": 0.28022, "c3": 0.40290},
    **{"b4": 0.02817, "c4": 0.20162, "d": 0.46850, "n": 0.23},
}


def _layouts(required: str, flags: int, optional: str = "") -> dict[str, int]:
    """Of the numbers that may be left out, rmin is the first to go."""
    endings = ("rmax", f"{optional} rmax", f"{optional} rmin rmax")
    return {f"{required} {ending}": flags for ending in endings}


def _terms(values: dict[str, float], *shapes: Entry) -> list[Entry]:
    """The shapes on the row's range, and the share of the Coulomb term that the row subtracts."""
    if values.get("coul"):
        shapes += ({"form": "coulomb-subtraction", "share": values["coul"]},)
    span = {"rmin": values.get("rmin", 0.0), "cutoff": values.get("rmax")}
    return [{**shape, **span} for shape in shapes]


def _buckingham(row: Row) -> list[Entry]:
    values, unit = row.read(_layouts("A rho", 3, "C")), row.style.unit
    repulsion = {"A": values["A"] * unit, "rho": values["rho"]} if values["A"] else {}
    return _terms(values, {"form": "buckingham", **repulsion, "C": values.get("C", 0.0) * unit})


def _buck4(row: Row) -> list[Entry]:
    values = row.read({f"A rho C {rmin} cut1 minimum cut2 rmax": 4 for rmin in ("", "rmin")})
    shape = {"A": values["A"] * row.style.unit, "C": values["C"] * row.style.unit}
    joins = [values[name] for name in ("cut1", "minimum", "cut2")]
    return _terms(values, {"form": "buck4", **shape, "rho": values["rho"], "joins": joins})


def _powers(row: Row, default: tuple[float, float]) -> tuple[float, float]:
    """They take two numbers: `lennard 9` is still 12-6."""
    numbers = row.style.numbers
    return (numbers[0], numbers[1]) if len(numbers) > 1 else default


def _lennard(row: Row) -> list[Entry]:
    m, n = _powers(row, (12.0, 6.0))
    if not (m.is_integer() and n.is_integer() and 1 <= n < m <= 48):
        raise row.style.header.error(
            "the powers must be whole numbers up to 48, the larger one first."
        )
    values = row.read(_layouts("A B", 2))
    a, b = values["A"], values["B"]
    if "epsilon" in row.style.words:
        if not 0 <= b < 1e3:
            raise row.line.error(f"sigma must be a distance in Å, not {b:g}.")
        # Sigma is the place of the minimum or, with "zero", where the energy crosses zero.
        minimum = b * (m / n) ** (1 / (m - n)) if "zero" in row.style.words else b
        a, b = a * n / (m - n) * minimum**m, a * m / (m - n) * minimum**n
    shape = {"A": a * row.style.unit, "B": b * row.style.unit, "m": int(m), "n": int(n)}
    return _terms(values, {"form": "lennard-jones", **shape})


def _general(row: Row) -> list[Entry]:
    if len(row.style.numbers) == 1 and not 0 < row.style.numbers[0] < 1:
        raise row.style.refusal("with one power", "Give both m and n.")
    m, n = _powers(row, (0.0, 6.0))
    values, unit = row.read(_layouts("A rho C", 3)), row.style.unit
    shape = {"A": values["A"] * unit, "rho": values["rho"] or None, "C": values["C"] * unit}
    return _terms(values, {"form": "general", **shape, "m": m, "n": n})


def _morse(row: Row) -> list[Entry]:
    values = row.read(_layouts("De a r0", 3, "coul"))
    depth, shapes = values["De"] * row.style.unit, []
    if depth:
        shapes.append({"form": "morse", "D": depth, "a": values["a"], "r0": values["r0"]})
    if depth and "zero" in row.style.words:
        shapes.append({"form": "polynomial", "coefficients": [depth]})
    return _terms(values, *shapes)


def _harmonic(row: Row) -> list[Entry]:
    names = ["k", *(name for name in ("k3", "k4") if name in row.style.words)]
    values = row.read(_layouts(" ".join([*names, "r0"]), len(names) + 1, "coul"))
    constants = {name: values[name] * row.style.unit for name in names}
    return _terms(values, {"form": "harmonic", **constants, "r0": values["r0"]})


def _polynomial(row: Row) -> list[Entry]:
    if row.style.order is None:
        raise row.line.error("the polynomial's order must stand on a line of its own, above this.")
    names = [f"c{power}" for power in range(row.style.order + 1)]
    values = row.read(_layouts(" ".join(names), len(names), "r0"))
    r0, series = values.get("r0", 0.0), [values[name] * row.style.unit for name in names]
    if r0 and "rmax" in values and "rmin" not in values:
        raise row.style.refusal(
            "with one of r0 and rmin", "The manual leaves open which. Give both."
        )
    if "harmonic" not in row.style.words:
        return _terms(values, {"form": "polynomial", "coefficients": series, "r0": r0})
    if r0 <= values.get("rmin", 0.0):
        return []
    product = (Polynomial([-r0, 1.0]) ** 2 * Polynomial(series)).coef.tolist()
    values["rmax"] = min(values.get("rmax", r0), r0)
    return _terms(values, {"form": "polynomial", "coefficients": product})


def _rydberg(row: Row) -> list[Entry]:
    values = row.read(_layouts("A B r0", 3))
    shape = {"A": values["A"] * row.style.unit, "B": values["B"], "r0": values["r0"]}
    return _terms(values, {"form": "rydberg", **shape})


def _zbl(row: Row) -> list[Entry]:
    values = {**_ZBL, **row.read({**_layouts("", 9), **_layouts(" ".join(_ZBL), 9)})}
    if values["n"] != _ZBL["n"] or row.style.unit != 1:
        raise row.style.refusal("with a unit, or a power other than 0.23")
    weights, decays = ([values[f"{letter}{i}"] for i in (1, 2, 3, 4)] for letter in "bc")
    return _terms(
        values, {"form": "zbl", "weights": weights, "decays": decays, "length": values["d"]}
    )


def _coulomb_subtract(row: Row) -> list[Entry]:
    # Here, unlike in `morse`, the share is the first number to be left out.
    return _terms({"coul": 1.0, **row.read({"rmax": 1, "rmin rmax": 1, "coul rmin rmax": 1})})


def _spring(row: Row) -> list[Entry]:
    numbers = [row.line.value(token) for token in row.tokens]
    if not 1 <= len(numbers) <= 4 or not set(numbers[2:]) <= {0, 1}:
        raise row.line.error("spring takes k2, perhaps k4, and flags, where a flag is 0 or 1.")
    k2, k4 = [*numbers, 0.0][:2]
    if k4 == 1 and len(numbers) < 4:
        if row.style.fitting and len(numbers) == 2:
            k4 = 0.0
        elif row.tokens[1] == "1":
            raise row.line.error(
                "the 1 could be k4 or a fit flag. Write 1.0 for k4, or remove the flag."
            )
    if k2 <= 0 or k4 < 0:
        raise row.line.error("a spring's k2 must be positive, and its k4 not negative.")
    return [{"k2": k2 * row.style.unit, "k4": k4 * row.style.unit}]


def _bsm(row: Row) -> list[Entry]:
    exponential = "exponential" in row.style.words
    values = row.read({"K rho radius": 3} if exponential else {"K radius": 2})
    form = "exponential" if exponential else "harmonic"
    return [{"form": form, **values, "K": values["K"] * row.style.unit}]


POTENTIALS = {
    "buck4": Potential("pairs", 2, _buck4, _BONDING),
    "buckingham": Potential("pairs", 2, _buckingham, _ENDINGS),
    "coulomb_subtract": Potential("pairs", 2, _coulomb_subtract, _BONDING),
    "general": Potential("pairs", 2, _general, _ENDINGS),
    "harmonic": Potential("pairs", 2, _harmonic, (*_ENDINGS, "k3", "k4")),
    "lennard": Potential("pairs", 2, _lennard, (*_ENDINGS, "epsilon", "zero")),
    "morse": Potential("pairs", 2, _morse, (*_ENDINGS, "zero")),
    "polynomial": Potential("pairs", 2, _polynomial, (*_BONDING, "harmonic")),
    "rydberg": Potential("pairs", 2, _rydberg, _BONDING),
    "zbl": Potential("pairs", 2, _zbl, _BONDING),
    "bsm": Potential("breathing", 1, _bsm, ("exponential",)),
    "spring": Potential("spring", 1, _spring),
}
