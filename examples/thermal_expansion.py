"""The quasi-harmonic expansion of corundum, along both of its axes."""

from pathlib import Path

from ase.spacegroup import crystal

from ase_maze import ShellModel, relax
from ase_maze.analysis import compute_thermodynamics

sites, cell = [(0, 0, 0.352), (0.306, 0, 0.25)], [4.76, 4.76, 12.99, 90, 90, 120]
atoms = crystal(["Al", "O"], sites, spacegroup=167, cellpar=cell)
atoms.calc = ShellModel("Al2O3-Bush1994")
relax(atoms, symmetry=True)

result = compute_thermodynamics(atoms, range(0, 1001, 100), wave_range=24)
print(result)
along_a, _, along_c = result.expansion[-1]
print(f"At 1000 K, c expands {along_c / along_a:.2f} times as fast as a.")
Path("output").mkdir(exist_ok=True)
result.plot("output/expansion.png")
