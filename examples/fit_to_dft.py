"""Fit a shell model to the DFT frames of an extxyz file, and write it with its parity plots.

    python examples/fit_to_dft.py frames.xyz SiO2-Sanders1984 --test more_frames.xyz

With no test file, every fifth frame is kept for the test. With no force field, the start is the
first built-in shell model that has just the frames' elements.
"""

import argparse
from pathlib import Path

import numpy as np
from ase import units
from ase.io import read

from ase_maze import ForceField, MaZeError, fit


def read_frames(path):
    """Files name their results in many ways. Adapt this to yours."""
    frames = read(path, ":")
    for atoms in frames:
        if "total_energy" in atoms.info:
            atoms.info["energy"] = atoms.info.pop("total_energy")
        if "born_charge" in atoms.arrays:
            atoms.arrays["born_charges"] = atoms.arrays.pop("born_charge")
        if "polarizability" in atoms.info:  # of the whole cell, in e Å²/V
            polarizability = np.reshape(atoms.info.pop("polarizability"), (3, 3))
            vacuum = atoms.get_volume() / (4 * np.pi * units.Hartree * units.Bohr)
            atoms.info["high_frequency_dielectric"] = np.eye(3) + polarizability / vacuum
    return frames


def built_in_for(frames):
    elements = {symbol for atoms in frames for symbol in atoms.symbols}
    for name in ForceField.available():
        species = ForceField.load(name).species
        if set(species) == elements and any(each.polarizable for each in species.values()):
            return name
    raise SystemExit(f"No built-in set has just {', '.join(sorted(elements))}. Give a force field.")


def tapered(force_field, cutoff):
    """Pair terms that end smoothly suit both the fit and the runs that follow it."""
    content = ForceField.load(force_field).todict()
    for pair in content.get("pairs", ()):
        if "cutoff" in pair and not {"shift", "taper_range", "long_range"} & set(pair):
            pair.update(taper=True, cutoff=min(pair["cutoff"], cutoff))
    return content


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("frames", type=Path, help="an extxyz file")
parser.add_argument("force_field", nargs="?", help="the start: a built-in name or a file")
parser.add_argument("--test", type=Path, help="an extxyz file of frames to keep out of the fit")
parser.add_argument("--cutoff", type=float, default=9.0, help="the most for pair terms, in Å")
parser.add_argument("--output", type=Path, default=Path("output"), help="a folder")
options = parser.parse_args()

try:
    frames = read_frames(options.frames)
    if options.test:
        test = read_frames(options.test)
    else:
        test = frames[4::5]
        del frames[4::5]
    start = tapered(options.force_field or built_in_for(frames), options.cutoff)
    result = fit(start, frames, test=test)
except (MaZeError, OSError) as error:
    raise SystemExit(str(error)) from None

print(result)
options.output.mkdir(parents=True, exist_ok=True)
result.force_field.write(options.output / "fitted.toml")
result.plot(options.output / "parity.png")
print(f"\nWrote fitted.toml and parity.png to {options.output}")
