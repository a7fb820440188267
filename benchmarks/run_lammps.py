"""Times LAMMPS's adiabatic shell model for compare.py: the shells have a tenth of the mass."""

import numpy as np
import systems
from ase import units
from lammps import lammps
from mpi4py import MPI

TYPES = {"Na.core": 1, "Cl.core": 2, "Na.shell": 3, "Cl.shell": 4}


def set_up(repeat, kspace, cutoff, order, skin):
    atoms, model = systems.melt(repeat), systems.reference()["force_field"]
    atoms.wrap()
    count, side = len(atoms), atoms.cell[0, 0]
    program = lammps(cmdargs=["-screen", "none", "-log", "none"])
    program.commands_string(f"""
        units metal
        atom_style full
        region box block 0 {side} 0 {side} 0 {side}
        create_box 4 box bond/types 2 extra/bond/per/atom 1 extra/special/per/atom 1
    """)
    shells = (atoms.positions + systems.exact("shell_displacements", repeat)) % side
    kinds = [TYPES[f"{symbol}.{site}"] for site in ("core", "shell") for symbol in atoms.symbols]
    velocities = np.tile(atoms.get_velocities() * 1000 * units.fs, (2, 1))
    positions = np.concatenate([atoms.positions, shells])
    ids = list(range(1, 2 * count + 1))
    program.create_atoms(
        2 * count, ids, kinds, positions.ravel().tolist(), velocities.ravel().tolist()
    )

    lines = ["pair_style zero 1.0", "pair_coeff * *", "bond_style harmonic"]
    for symbol, ion in model["species"].items():
        core, shell = TYPES[f"{symbol}.core"], TYPES[f"{symbol}.shell"]
        mass = atoms.get_masses()[atoms.symbols == symbol][0]
        lines += [
            f"mass {core} {0.9 * mass}",
            f"mass {shell} {0.1 * mass}",
            f"set type {core} charge {ion['core_charge']}",
            f"set type {shell} charge {ion['shell_charge']}",
            f"bond_coeff {core} {ion['k2'] / 2} 0.0",
            f"group core{core} type {core}",
            f"group shell{core} type {shell}",
        ]
    lines += [f"create_bonds many core{core} shell{core} {core} 0.0 0.9" for core in (1, 2)]
    lines += [f"pair_style born/coul/long/cs 10.0 {cutoff}"]
    lines += ["pair_coeff * * 0 1 0 0 0 0.1"]  # so that the cores skip the exponential
    for term in model["pairs"]:
        a, b = (TYPES[site] for site in term["sites"])
        lines += [f"pair_coeff {a} {b} {term['A']} {term['rho']} 0 {term['C']} {-term['D']}"]
    lines += [f"kspace_style {kspace} 1e-5", f"neighbor {skin} bin", "comm_modify vel yes"]
    lines += [f"kspace_modify order {order}"] * (kspace == "pppm")
    lines += ["neigh_modify every 1 delay 0 check yes one 5000"]
    program.commands_list([*lines, "timestep 0.002", "fix move all nve", "run 0 post no"])
    return program, count


def measure(repeat, steps, kspace, cutoff, order=7, skin=1.0):
    program, count = set_up(repeat, kspace, cutoff, order, skin)

    def forces():
        return np.array(program.gather_atoms("f", 1, 3)).reshape(2, count, 3)

    error = systems.force_error(forces().sum(axis=0), repeat)
    program.command(f"run {min(steps, 30)} post no")
    ms = systems.time_steps(lambda n: program.command(f"run {n} pre no post no"), steps)
    settings = f"{kspace}{f' order {order}' * (kspace == 'pppm')}, {cutoff} Å, skin {skin} Å"
    result = {"ms": ms, "error": error, "residual": abs(forces()[1]).max(), "settings": settings}
    return result if MPI.COMM_WORLD.rank == 0 else None


if __name__ == "__main__":
    systems.serve(measure)
