"""GULP's potentials of three and four sites, as terms of a force field."""

import math

from ase_maze.formats.gulp.rows import Entry, Potential, Row

_TRIANGLE = ("12", "13", "23")


def _layouts(parameters: str, spans: tuple[str, ...], flags: int) -> dict[str, int]:
    """Either every span has an rmin, or none has."""
    outer = " ".join(f"rmax{span}" for span in spans)
    both = " ".join(f"rmin{span} rmax{span}" for span in spans)
    return {f"{parameters} {outer}": flags, f"{parameters} {both}": flags}


def _ranges(values: dict[str, float]) -> Entry:
    cutoffs = [value for name, value in values.items() if name.startswith("rmax")]
    rmins = [value for name, value in values.items() if name.startswith("rmin")]
    if "rmax_arms" in values:
        cutoffs.insert(0, values["rmax_arms"])
    return {"cutoffs": cutoffs, "rmins": rmins if any(rmins) else []}


def _three(row: Row) -> list[Entry]:
    style = row.style
    kinds = [word for word in style.words if word in ("exponential", "vessal", "cosine")]
    constants = ["k", *(name for name in ("k3", "k4") if name in style.words)]
    screened = bool({"exponential", "vessal"} & set(kinds))
    in_degrees = "degree" in style.words
    if len(kinds) > 1 or (screened and constants[1:]) or (in_degrees and (kinds or constants[1:])):
        raise style.refusal(" ".join(style.words), "GULP's manual does not define this mixture.")
    names = [*constants, "theta0", *(("rho1", "rho2") if screened else ())]
    layouts = _layouts(" ".join(names), _TRIANGLE, len(names))
    values = row.read({**layouts, " ".join([*names, "rmax_arms rmax23"]): len(names)})
    unit = style.unit * (math.degrees(1) ** 2 if in_degrees else 1)
    entry = {
        "form": kinds[0] if kinds and kinds != ["exponential"] else "harmonic",
        **{name: values[name] * unit for name in constants},
        "theta0": values["theta0"],
        "rho": (values["rho1"], values["rho2"]) if screened else None,
    }
    return [{**entry, **_ranges(values)}]


def _axilrod_teller(row: Row) -> list[Entry]:
    values = row.read(_layouts("k", _TRIANGLE, 1))
    return [{"form": "axilrod-teller", "k": values["k"] * row.style.unit, **_ranges(values)}]


def _torsion(row: Row) -> list[Entry]:
    values = row.read({f"k n {phase} rmax12 rmax23 rmax34 rmax41": 1 for phase in ("", "phi0")})
    if not values["n"].is_integer():
        raise row.line.error(f"n must be a whole number, not {values['n']:g}.")
    if not values.get("rmax41"):  # zero means no limit
        values.pop("rmax41", None)
    turns = {"n": int(abs(values["n"])), "sign": -1 if values["n"] < 0 else 1}
    shape = {"k": values["k"] * row.style.unit, "phi0": values.get("phi0", 0.0), **turns}
    return [{"form": "cosine", **shape, **_ranges(values)}]


def _outofplane(row: Row) -> list[Entry]:
    arms = ("12", "13", "14")
    values = row.read({**_layouts("k", arms, 1), **_layouts("k k4", arms, 2)})
    constants = {name: values.get(name, 0.0) * row.style.unit for name in ("k", "k4")}
    return [{"form": "harmonic", **constants, **_ranges(values)}]


POTENTIALS = {
    "axilrod-teller": Potential("triangles", 3, _axilrod_teller),
    "outofplane": Potential("out_of_plane", 4, _outofplane, ("bond",)),
    "three": Potential(
        "angles", 3, _three, ("bond", "cosine", "degree", "exponential", "k3", "k4", "vessal")
    ),
    "torsion": Potential("torsions", 4, _torsion, ("bond",)),
}
