"""The phonon dispersion of magnesia, with its LO-TO splitting. Needs the phonopy extra."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from ase.build import bulk

from ase_maze import ShellModel
from ase_maze.analysis import to_phonopy

magnesia = bulk("MgO", "rocksalt", a=4.212)
magnesia.calc = ShellModel("MgO-GULP")
phonon = to_phonopy(magnesia, supercell=(4, 4, 4))

points = magnesia.cell.bandpath().special_points
route = ["G", "X", "K", "G", "L"]
legs = [np.linspace(points[a], points[b], 41) for a, b in zip(route, route[1:], strict=False)]
phonon.run_band_structure(legs)
bands = phonon.band_structure

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
for distances, frequencies in zip(bands.distances, bands.frequencies, strict=True):
    axes.plot(distances, frequencies, color="C0")
axes.set_xticks([0, *(leg[-1] for leg in bands.distances)], [p.replace("G", "Γ") for p in route])
axes.set(ylabel="frequency (THz)", title="MgO", xlim=(0, bands.distances[-1][-1]), ylim=0)
axes.grid(axis="x")
Path("output").mkdir(exist_ok=True)
figure.savefig("output/phonons.png", dpi=120)
transverse, longitudinal = bands.frequencies[0][0, -2:]
print(f"At Γ: TO {transverse:.2f} THz, LO {longitudinal:.2f} THz. Wrote output/phonons.png")
