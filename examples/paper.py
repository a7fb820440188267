"""Redo the paper: Girardier, Coretti, Ciccotti and Bonella (2021), molten NaCl in a magnetic field.

    python examples/paper.py quick     a minute or two: every figure, with wide error bars
    python examples/paper.py full      under an hour on two cores: 0.5 ns for each Hall mobility
    python examples/paper.py letter    half an hour: the paper's start, rescaling, 0.25 fs and SHAKE

Finished replicas are kept, so an interrupted run goes on where it stopped.
"""

import argparse
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from ase import units
from ase.build import bulk
from ase.data import atomic_masses, atomic_numbers
from ase.md.velocitydistribution import thermalize_momenta

from ase_maze import ForceField, MaZeDynamics, ShellModel
from ase_maze.analysis import RDFObserver, TransportObserver, merge, run_replicas

BOX, FIELD_T, TEMPERATURE_K = 19.87, (0, 0, 8.11e6), 1350
TAPER = {"coulomb": "taper", "cutoff": BOX / 2}
# In this field the cores' kinetic temperature reads 7.4% low (see docs/method.md). A thermostat set
# to COOLED_K brings the motion along the field, and with it the structure, to TEMPERATURE_K.
COOLED_K = 1250
SHAKE = {"solver": "shake", "tolerance": 1e-10}
# In 1e-4 cm²/s, as (value, error): across the field, along it, and the Hall part.
PUBLISHED = {
    "shells, no field": {"Na": [(1.78, 0.08)] * 2, "Cl": [(1.51, 0.06)] * 2},
    "shells": {
        "Na": [(0.96, 0.10), (1.36, 0.14), (0.46, 0.14)],
        "Cl": [(0.91, 0.07), (1.24, 0.10), (-0.32, 0.10)],
    },
    "rigid": {"Na": [None, None, (0.25, 0.14)], "Cl": [None, None, (-0.26, 0.10)]},
}


@dataclass(frozen=True)
class Case:
    rigid: bool = False
    field: bool = True
    step_fs: float = 1.0
    full_sum: bool = False
    settle_ps: float = 3.0
    run_ps: float = 26.0
    to_the_letter: bool = False
    temperature_K: float = TEMPERATURE_K


def cases(mode, run_ps):
    """Each case, by name, with its number of replicas."""
    base, replicas = {
        "quick": (Case(settle_ps=2, run_ps=6), 2),
        "full": (Case(), 20),
        "letter": (Case(step_fs=0.25, settle_ps=5, run_ps=10, to_the_letter=True), 1),
    }[mode]
    base = replace(base, run_ps=run_ps or base.run_ps, settle_ps=min(base.settle_ps, run_ps or 5))
    plan = {
        "shells": (base, replicas),
        "rigid": (replace(base, rigid=True), replicas),
        "shells, no field": (replace(base, field=False, step_fs=1.0), min(replicas, 10)),
    }
    if mode == "full":
        for name in ("shells", "rigid"):
            plan[f"{name}, 0.5 fs"] = replace(plan[name][0], step_fs=0.5), replicas
            plan[f"{name}, full Coulomb sum"] = replace(plan[name][0], full_sum=True), replicas
    if mode != "letter":
        plan["shells, cooled"] = replace(base, temperature_K=COOLED_K), replicas
    return plan


def crystal():
    return bulk("NaCl", "rocksalt", a=BOX / 3, cubic=True) * 3


def melt(rng):
    """Melt with rigid ions, which cannot collapse."""
    atoms = crystal()
    atoms.calc = ShellModel(ForceField.load("NaCl-Girardier2021").rigid(), **TAPER)
    thermalize_momenta(atoms, 3000, rng=rng)
    atoms.set_momenta(atoms.get_momenta() - atoms.get_momenta().mean(axis=0))
    for temperature_K, steps in ((3000, 1500), (TEMPERATURE_K, 500)):
        options = {"temperature_K": temperature_K, "rng": rng, "progress": False}
        MaZeDynamics(atoms, 2 * units.fs, **options).run(steps)
    return atoms


def replica(case, rng):
    force_field = ForceField.load("NaCl-Girardier2021" + ("" if case.to_the_letter else "-wall"))
    options = {"accuracy": 1e-4} if case.full_sum else TAPER
    if case.to_the_letter:
        atoms, options = crystal(), {**TAPER, **SHAKE}
        atoms.positions += rng.uniform(-0.3, 0.3, atoms.positions.shape)
    else:
        atoms = melt(rng)
    atoms.calc = ShellModel(force_field.rigid() if case.rigid else force_field, **options)
    dynamics = MaZeDynamics(
        atoms,
        case.step_fs * units.fs,
        magnetic_field_T=FIELD_T if case.field else None,
        temperature_K=case.temperature_K,
        thermostat="rescale" if case.to_the_letter else "bussi",
        rng=rng,
        progress=False,
    )
    steps_per_ps = round(1000 / case.step_fs)
    dynamics.run(round(case.settle_ps * steps_per_ps))

    dynamics.temperature_K = None  # measure at constant energy, as the paper does
    transport = TransportObserver(dynamics, every=steps_per_ps // 500)
    rdf = RDFObserver(dynamics, every=steps_per_ps // 10, cutoff=BOX / 2, bins=100)
    temperatures = []
    dynamics.attach(lambda: temperatures.append(atoms.get_temperature()), steps_per_ps // 100)
    dynamics.run(round(case.run_ps * steps_per_ps))
    return {"transport": transport.result(), "rdf": rdf.result(), "T": np.array(temperatures)}


def plot_convergence(path):
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
    start = melt(np.random.default_rng(0))
    for axes, field, step_fs in zip(panels, (FIELD_T, None), (0.25, 1.0), strict=True):
        for solver, colour in (("shake", "C0"), ("newton", "C1")):
            atoms = start.copy()
            atoms.calc = ShellModel("NaCl-Girardier2021", **TAPER, solver=solver, tolerance=1e-10)
            dynamics = MaZeDynamics(
                atoms, step_fs * units.fs, magnetic_field_T=field, progress=False
            )
            counts = []
            for sample in range(5):
                dynamics.run(20)
                path_taken = atoms.calc.convergence
                axes.semilogy(
                    path_taken.residuals, ".-", c=colour, label=None if sample else solver
                )
                counts.append(path_taken.iterations)
            print(
                f"{solver}, {'in the' if field else 'no'} field: {counts} iterations to 1e-10 eV/Å"
            )
        axes.set(xlabel="iteration", title=f"{'8.11e6 T' if field else 'no field'}, {step_fs} fs")
        axes.legend()
    panels[0].set_ylabel("largest force on a shell (eV/Å)")
    figure.savefig(path, dpi=110)


def plot_temperature(temperatures, path):
    figure, axes = plt.subplots(figsize=(7, 3.2), layout="constrained")
    times = np.arange(1, len(temperatures) + 1) / 100
    axes.plot(times, temperatures, lw=0.5, label="cores")
    axes.plot(times, temperatures.cumsum() / (100 * times), label="running mean")
    axes.set(xlabel="time (ps)", ylabel="temperature (K)", title="One replica, in the field")
    axes.legend()
    figure.savefig(path, dpi=110)


def plot_structure(results, path):
    figure, (top, bottom) = plt.subplots(2, figsize=(7, 6), sharex=True, layout="constrained")
    without = results["shells, no field"]["rdf"]
    r, names = without.distances, [name for name in ("shells", "shells, cooled") if name in results]
    for index, pair in enumerate(without.pairs):
        a, colour, label = without[pair], f"C{index}", "–".join(pair)
        top.plot(r, a.value, c=colour, label=label)
        top.plot(r, results["shells"]["rdf"][pair].value, "o", mfc="none", ms=4, c=colour)
        for name, style in zip(names, (":", "-"), strict=False):
            b, filled = results[name]["rdf"][pair], a.value > 0.05
            change = b.value - a.value
            bottom.plot(r, change, style, c=colour, lw=1, label=None if index else name)
            spread = np.sqrt(np.mean((change[filled] / np.hypot(a.error, b.error)[filled]) ** 2))
            print(
                f"g(r) {label}, {name}, against no field: up to {abs(change).max():.3f} apart, "
                f"{spread:.1f} standard errors RMS"
            )
    top.set(ylabel="g(r)", title="Lines: no field. Circles: 8.11e6 T")
    bottom.set(xlabel="r (Å)", ylabel="g(r) in the field, less g(r) without")
    top.legend()
    bottom.legend()
    figure.savefig(path, dpi=110)


def plot_polarization(results, path):
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for name, style in (("shells", "-"), ("rigid", "--")):
        transport = results[name]["transport"]
        for symbol, sign, colour in (("Na", 1, "C0"), ("Cl", -1, "C1")):
            tensor = 1e4 * transport.running_diffusion[symbol].value
            hall = sign * (tensor[:, 0, 1] - tensor[:, 1, 0]) / 2
            label = f"{'−' * (sign < 0)}{symbol}, {name}"
            left.plot(transport.times / (1000 * units.fs), hall, style, c=colour, label=label)
    left.set(xlabel="time (ps)", ylabel="running $D_{xy}$ (10⁻⁴ cm²/s)")
    left.legend(ncols=2)
    names = sorted((name for name in results if "no field" not in name), reverse=True)
    mobilities = [results[name]["transport"].hall_mobility for name in names]
    values, errors = 1e5 * np.array([(m.value, m.error) for m in mobilities]).T
    right.errorbar(values, names, xerr=errors, fmt="o", capsize=3, label="ase_maze")
    right.plot([8.5, -0.9], ["shells", "rigid"], "kx", label="paper")
    right.axvline(0, color="0.8", zorder=0)
    right.set(xlabel="Hall mobility (10⁻⁵ cm²/V/s)")
    right.legend()
    figure.savefig(path, dpi=110)


def compare(name, transport):
    along = [
        atomic_masses[atomic_numbers[symbol]] * correlation.value[0, 2, 2]
        for symbol, correlation in transport.velocity_correlation.items()
    ]
    print(f"  temperature along z: {np.mean(along) / (1000 * units.fs) ** 2 / units.kB:.0f} K")
    for symbol, published in PUBLISHED.get(name, {}).items():
        ours = transport.diffusion_components[symbol]
        for part, estimate, theirs in zip(ours._fields, ours, published, strict=False):
            if theirs:
                off = (1e4 * estimate.value - theirs[0]) / theirs[1]
                print(f"  {symbol} {part}: {off:+.1f} error bars from {theirs[0]} ± {theirs[1]}")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("mode", nargs="?", default="quick", choices=["quick", "full", "letter"])
    parser.add_argument("--output", type=Path, help="a folder; by default output/paper-MODE")
    parser.add_argument("--ps", type=float, help="another length for each replica, at least 2")
    parser.add_argument("--replicas", type=int, help="another number of them for each case")
    options = parser.parse_args()
    folder = options.output or Path("output", f"paper-{options.mode}")

    results = {}
    for seed, (name, (case, count)) in enumerate(cases(options.mode, options.ps).items()):
        count = options.replicas or count
        directory = folder / name.replace(",", "").replace(" ", "-")
        results[name] = merge(run_replicas(partial(replica, case), count, directory, seed=seed))
        print(f"\n== {name}\n{results[name]['transport']}", flush=True)
        compare(name, results[name]["transport"])
    print()
    plot_convergence(folder / "convergence.png")
    plot_temperature(results["shells"]["T"][0], folder / "temperature.png")
    plot_structure(results, folder / "rdf.png")
    results["shells"]["transport"].plot(folder / "correlations.png")
    results["shells, no field"]["transport"].plot(folder / "correlations-no-field.png")
    plot_polarization(results, folder / "hall.png")
    print(f"The figures are in {folder}")


if __name__ == "__main__":
    main()
