"""Times LAMMPS's adiabatic shell model for compare.py: the shells have a tenth of the mass."""

import numpy as np
import systems
from ase import units
from lammps import lammps
from mpi4py import MPI

SHELL_SHARE = 0.1


class Run:
    def __init__(self, name, repeat, kspace, cutoff, order=7, skin=1.0, precision=1e-5, step_fs=2):
        atoms, model, self.exact, displacements = systems.system(name, repeat)
        atoms.wrap()
        self.atoms, side = atoms, atoms.cell[0, 0]
        soft = [symbol for symbol, ion in model["species"].items() if "k2" in ion]
        sites = [f"{symbol}.core" for symbol in model["species"]] + [f"{s}.shell" for s in soft]
        types = {site: number for number, site in enumerate(sites, 1)}
        self.shelled = np.flatnonzero(np.isin(atoms.get_chemical_symbols(), soft))
        self.owners = np.append(np.arange(len(atoms)), self.shelled)
        self.program = program = lammps(cmdargs=["-screen", "none", "-log", "none"])
        program.commands_string(f"""
            units metal
            atom_style full
            region box block 0 {side} 0 {side} 0 {side}
            create_box {len(types)} box bond/types {len(soft)} &
                extra/bond/per/atom 1 extra/special/per/atom 1
        """)
        shells = ((atoms.positions + displacements) % side)[self.shelled]
        kinds = [types[f"{symbol}.core"] for symbol in atoms.symbols]
        kinds += [types[f"{symbol}.shell"] for symbol in atoms.symbols[self.shelled]]
        positions = np.concatenate([atoms.positions, shells]).ravel().tolist()
        velocities = (atoms.get_velocities()[self.owners] * 1000 * units.fs).ravel().tolist()
        program.create_atoms(
            len(kinds), list(range(1, len(kinds) + 1)), kinds, positions, velocities
        )

        quartic = any(ion.get("k4") for ion in model["species"].values())
        lines = ["pair_style zero 1.0", "pair_coeff * *"]
        lines += [f"bond_style {'class2' if quartic else 'harmonic'}"]
        for symbol, ion in model["species"].items():
            core, mass = types[f"{symbol}.core"], atoms.get_masses()[atoms.symbols == symbol][0]
            lines += [f"mass {core} {mass}", f"set type {core} charge {ion['core_charge']}"]
            if symbol in soft:
                shell, bond, k = types[f"{symbol}.shell"], soft.index(symbol) + 1, ion["k2"] / 2
                spring = f"0 {k} 0 {ion.get('k4', 0) / 24}" if quartic else f"{k} 0"
                lines += [
                    f"mass {core} {(1 - SHELL_SHARE) * mass}",
                    f"mass {shell} {SHELL_SHARE * mass}",
                    f"set type {shell} charge {ion['shell_charge']}",
                    f"bond_coeff {bond} {spring}",
                    f"group core{bond} type {core}",
                    f"group shell{bond} type {shell}",
                ]
        lines += [f"create_bonds many core{b} shell{b} {b} 0 0.9" for b in range(1, len(soft) + 1)]
        lines += [f"pair_style born/coul/long/cs {systems.PAIR_CUTOFF} {cutoff}"]
        lines += ["pair_coeff * * 0 1 0 0 0 0.1"]  # so that the cores skip the exponential
        for term in model["pairs"]:
            a, b = sorted(types[site] for site in term["sites"])
            dispersion = f"{term.get('C', 0)} {-term.get('D', 0)}"
            lines += [f"pair_coeff {a} {b} {term['A']} {term['rho']} 0 {dispersion}"]
        # This turns LAMMPS's Coulomb constant into the model's.
        lines += [f"dielectric {14.399645 / model.get('coulomb_constant', 14.399645)}"]
        lines += [f"kspace_style {kspace} {precision}", f"neighbor {skin} bin"]
        lines += [f"kspace_modify order {order}"] * (kspace == "pppm")
        lines += ["neigh_modify every 1 delay 0 check yes one 8000", "comm_modify vel yes"]
        program.commands_list([*lines, f"timestep {step_fs / 1000}", "fix move all nve"])
        program.command("run 0 post no")

    def per_site(self, name):
        return np.array(self.program.gather_atoms(name, 1, 3)).reshape(-1, 3)

    def force_error(self):
        forces, count = self.per_site("f"), len(self.atoms)
        forces[self.shelled] += forces[count:]
        return systems.rms(forces[:count] - self.exact)

    def advance(self, steps):
        self.program.command(f"run {steps} pre no post no")


def measure(name, repeat, steps, **settings):
    run = Run(name, repeat, **settings)
    error = run.force_error()
    run.advance(min(steps // 4, 30))
    ms = systems.time_steps(run.advance, steps)
    residual = abs(run.per_site("f")[len(run.atoms) :]).max()
    text = ", ".join(f"{key} {value}" for key, value in settings.items())
    result = {"ms": ms, "error": error, "residual": residual, "settings": text}
    return result if MPI.COMM_WORLD.rank == 0 else None


def conserve(name, repeat, duration_fs, **settings):
    """std(E)/std(V), and the temperature of the springs over that of the ions at the end."""
    run = Run(name, repeat, **settings)
    run.program.commands_list(["thermo_style custom etotal pe", "thermo 1", "run 0 post no"])
    energies, stride = [], max(1, round(4 / settings["step_fs"]))
    for _ in range(round(duration_fs / settings["step_fs"] / stride)):
        run.advance(stride)
        energies.append([run.program.get_thermo(key) for key in ("etotal", "pe")])
    total, potential = np.std(energies, axis=0)
    count, masses = len(run.atoms), run.atoms.get_masses()[:, None]
    velocities = run.per_site("v")
    relative = velocities[count:] - velocities[run.shelled]
    springs = SHELL_SHARE * (1 - SHELL_SHARE) * masses[run.shelled] * relative**2
    heat = springs.mean() / (masses * velocities[:count] ** 2).mean()
    return {"wander": total / potential, "shell_heat": heat}


if __name__ == "__main__":
    systems.serve(measure, conserve)
