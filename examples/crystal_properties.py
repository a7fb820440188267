"""Relax quartz, and print its elastic, dielectric and piezoelectric constants and its phonons."""

from ase.spacegroup import crystal

from ase_maze import ShellModel, relax
from ase_maze.analysis import compute_response

quartz = crystal(
    ["Si", "O"],
    basis=[(0.47, 0, 1 / 3), (0.41, 0.27, 0.22)],
    spacegroup=152,
    cellpar=[4.9, 4.9, 5.4, 90, 90, 120],
)
quartz.calc = ShellModel("SiO2-Sanders1984")  # or the path of your own GULP file
relax(quartz, fmax=1e-5)

a, _, c = quartz.cell.lengths()
print(f"a = {a:.4f} Å, c = {c:.4f} Å, lattice energy {quartz.get_potential_energy():.5f} eV\n")
print(compute_response(quartz))
