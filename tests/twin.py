"""The shell model's energy in plain NumPy, site by site, sharing no code with the package."""

from itertools import combinations, product

import numpy as np
from ase import units
from scipy.special import erf, erfc


def pair_energy(term, r):
    get = term.get
    if term["form"] == "buckingham":
        return get("A", 0) * np.exp(-r / get("rho", 1)) - get("C", 0) / r**6 - get("D", 0) / r**8
    if term["form"] == "morse":
        return term["D"] * ((1 - np.exp(-term["a"] * (r - term["r0"]))) ** 2 - 1)
    if term["form"] == "wall":
        return term["A"] * (term["radius"] - r) ** 3
    if "sigma" in term:
        return 4 * term["epsilon"] * ((term["sigma"] / r) ** 12 - (term["sigma"] / r) ** 6)
    return get("A", 0) / r ** get("m", 12) - get("B", 0) / r ** get("n", 6)


def cut_energy(term, r):
    cutoff = term.get("cutoff") or term["radius"]
    r = r[(r < cutoff) & (r > term.get("rmin", 0))]
    energy = pair_energy(term, r)
    if term.get("taper"):
        h = 2e-3
        far = pair_energy(term, cutoff + h * np.arange(-2, 3))
        slope, bend = far @ [1, -8, 0, 8, -1] / (12 * h), far @ [-1, 16, -30, 16, -1] / (12 * h * h)
        energy -= far[2] + slope * (r - cutoff) + bend * (r - cutoff) ** 2 / 2
    return energy.sum()


def lattice_points(vectors, periodic, radius):
    if not np.any(periodic):
        return np.zeros((1, 3))
    counts = np.ceil(radius * np.linalg.norm(np.linalg.pinv(vectors), axis=0)).astype(int) + 1
    return np.array(list(product(*[range(-n, n + 1) for n in counts * periodic]))) @ vectors


def smooth_matrix(atoms, points, alpha):
    """erf(αr)/r summed over all images, for three or two periodic directions."""
    cell, delta = atoms.cell.array, points[:, None] - points
    if atoms.pbc.all():
        k = lattice_points(2 * np.pi * np.linalg.inv(cell).T, atoms.pbc, 11 * alpha)
        k = k[k.any(axis=1)]
        square, waves = (k**2).sum(axis=1), np.exp(1j * points @ k.T)
        green = 4 * np.pi * np.exp(-square / (4 * alpha**2)) / square
        return (((waves * green) @ waves.conj().T).real - np.pi / alpha**2) / atoms.cell.volume
    # Parry's sum, for a slab in the xy plane.
    plane = np.array([cell[0], cell[1], [0, 0, 1]])
    k = lattice_points(2 * np.pi * np.linalg.inv(plane).T, atoms.pbc, 11 * alpha)
    k = k[k.any(axis=1)]
    g, z = np.linalg.norm(k, axis=1), delta[..., 2]
    profile = sum(
        np.exp(s * g * z[..., None]) * erfc(g / (2 * alpha) + s * alpha * z[..., None])
        for s in (1, -1)
    )
    sheet = z * erf(alpha * z) + np.exp(-((alpha * z) ** 2)) / (alpha * np.sqrt(np.pi))
    return (
        np.pi
        * ((np.cos(delta @ k.T) * profile / g).sum(-1) - 2 * sheet)
        / abs(np.linalg.det(plane))
    )


def separations(atoms, points, radius):
    """[i, j, image, 3], from point i to point j."""
    spread = np.linalg.norm(np.ptp(points, axis=0))
    shifts = lattice_points(atoms.cell.complete().array, atoms.pbc, radius + spread)
    return points[None, :, None] - points[:, None, None] + shifts, ~shifts.any(axis=1)


def coulomb_matrix(atoms, points, owners, taper=None):
    """1/r between points over all images, but not between those of one ion in the home cell."""
    alpha = 0.5
    vectors, home = separations(atoms, points, taper or 5.6 / alpha)
    r = np.linalg.norm(vectors, axis=-1)
    same = owners[:, None] == owners
    inner = np.maximum(r[:, :, home][..., 0], 1e-9)
    r[same[..., None] & home] = np.inf
    if taper:
        return (np.clip(1 - r / taper, 0, None) ** 3 / r).sum(-1)
    if not atoms.pbc.any():
        return (1 / r).sum(-1)
    own = same * erf(alpha * inner) / inner
    return (erfc(alpha * r) / r).sum(-1) + smooth_matrix(atoms, points, alpha) - own


def energy(model, atoms, displacements, taper=None):
    names, points, charges, owners, total = [], [], [], [], 0.0
    for i, (symbol, d) in enumerate(zip(atoms.symbols, displacements, strict=True)):
        ion = model["species"][symbol]
        for kind, offset in (("core", 0), ("shell", d))[: 1 + ("k2" in ion)]:
            names.append(f"{symbol}.{kind}")
            points.append(atoms.positions[i] + offset)
            charges.append(ion[f"{kind}_charge"])
            owners.append(i)
        total += ion.get("k2", 0) * (d @ d) / 2 + ion.get("k4", 0) * (d @ d) ** 2 / 24
    names, points, charges, owners = map(np.array, (names, points, charges, owners))
    constant = model.get("coulomb_constant", units.Hartree * units.Bohr)
    total += constant * charges @ coulomb_matrix(atoms, points, owners, taper) @ charges / 2

    vectors, home = separations(atoms, points, 12.0)
    r = np.linalg.norm(vectors, axis=-1)
    r[(owners[:, None] == owners)[..., None] & home] = np.inf
    for term in model.get("pairs", []):
        a, b = term["sites"]
        total += cut_energy(term, r[names == a][:, names == b]) / (2 if a == b else 1)
    for term in model.get("angles", []):
        left, centre, right = term["sites"]
        for i in np.flatnonzero(names == centre):
            arms = [
                vectors[i][(names == end)[:, None] & (r[i] < reach)]
                for end, reach in zip((left, right), term["cutoffs"], strict=False)
            ]
            for u, v in combinations(arms[0], 2) if left == right else product(*arms):
                if np.linalg.norm(u - v) < term["cutoffs"][2]:
                    theta = np.arccos(u @ v / np.linalg.norm(u) / np.linalg.norm(v))
                    total += term["k"] * (theta - np.radians(term["theta0"])) ** 2 / 2
    return total
