"""ase_maze beside LAMMPS's adiabatic shells and OpenMM's DrudeSCFIntegrator, in one run.

Each peer is first tuned for each size and core count. Then all programs take turns for several
rounds, each in a new process. The table gives the median round and the best one, which is less
disturbed by a shared host. Keep the machine otherwise idle.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt

HERE = Path(__file__).parent
STEPS = {1: 600, 2: 100, 4: 20, 8: 20}
OPENMM_STEPS = {1: 10, 2: 3, 4: 1}
ACCURACY = 1e-4  # eV/Å; a peer's settings count only if they meet it too
LABELS = {
    "": "ase_maze",
    "verlet": "ase_maze, ASE's VelocityVerlet",
    "field": "ase_maze, 8.11e6 T",
    "charges": "ase_maze, fluctuating charges",
    "paper": "ase_maze, paper's melt in the field",
}


def run(program, cores, **job):
    prefix = Path(sys.prefix)
    environment = {
        **os.environ,
        "NUMBA_NUM_THREADS": str(cores),
        "LD_LIBRARY_PATH": f"{prefix / 'lib'}:{os.environ.get('LD_LIBRARY_PATH', '')}",
    }
    command = [sys.executable, HERE / f"run_{program}.py", json.dumps(job)]
    if program == "lammps":
        environment["OMP_NUM_THREADS"] = "1"
        command = [prefix / "bin" / "mpiexec", "-n", str(cores), *command]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{program} failed. Is the benchmarks extra installed?\n{done.stderr}")
    return json.loads(done.stdout.rpartition("RESULT")[2])


def fastest(program, cores, jobs, tries=1):
    results = [(run(program, cores, **job), job) for job in jobs * tries]
    fair = [pair for pair in results if pair[0]["error"] < ACCURACY]
    return min(fair, key=lambda pair: pair[0]["ms"])


def tune_lammps(repeat, cores):
    """The method and the cut-off first, then the order and the skin.

    A single try would let noise pick slow settings, which flatters ase_maze.
    """
    base = {"repeat": repeat, "steps": STEPS[repeat] // 2}
    methods = ["pppm"] + ["ewald"] * (repeat == 1)
    jobs = [{**base, "kspace": k, "cutoff": c} for k in methods for c in (10, 12, 14)]
    best = fastest("lammps", cores, jobs, tries=3)[1]
    changes = [{}, {"skin": 2.0}] + [{"order": 5}] * (best["kspace"] == "pppm")
    best = fastest("lammps", cores, [{**best, **change} for change in changes], tries=3)[1]
    return {**best, "steps": STEPS[repeat]}


def measure_size(repeat, rounds):
    jobs = {}
    for cores in (1, 2):
        if repeat < 8:
            jobs["LAMMPS, adiabatic", cores] = "lammps", tune_lammps(repeat, cores)
        variants = ["", "verlet", "field"][: 1 if repeat == 8 else 3]
        variants += ["paper"] * (repeat == 1) + ["charges"] * (repeat in (2, 4) and cores == 1)
        for variant in variants:
            job = {"repeat": repeat, "steps": STEPS[repeat], "variant": variant}
            jobs[LABELS[variant], cores] = "maze", job
    trials = {key: [] for key in jobs}
    for _ in range(rounds):
        for key, (program, job) in jobs.items():
            trials[key].append(run(program, key[1], **job))
    rows = {}
    for key, results in trials.items():
        times = [result["ms"] for result in results]
        rows[key] = {**results[0], "ms": statistics.median(times), "best": min(times)}
    if repeat in OPENMM_STEPS:
        base = {"repeat": repeat, "steps": OPENMM_STEPS[repeat], "threads": 2}
        options = [{**base, "ewald_tolerance": tolerance} for tolerance in (3e-5, 2e-5)]
        rows["OpenMM, Drude SCF", 2] = fastest("openmm", 2, options)[0]
    return rows


def print_rows(ions, rows):
    for (name, cores), row in sorted(rows.items(), key=lambda item: item[0][1]):
        peer = rows.get(("LAMMPS, adiabatic", cores))
        kinds = [kind for kind in ("ms", "best") if kind in row]
        times = " / ".join(f"{row[kind]:.{3 if row[kind] < 1e3 else 5}g}" for kind in kinds)
        ratio = " / ".join(f"{row[kind] / peer[kind]:.2f}" for kind in kinds) if peer else ""
        error = f"{row['error']:.0e}" if row["error"] else ""
        memory = f"{row['GB']:.2f}" if "GB" in row else ""
        cells = f"{ions:,}", cores, name, times, ratio, error, f"{row['residual']:.0e}"
        print("|", " | ".join(map(str, (*cells, memory, row["settings"]))), "|", flush=True)


def plot(table, path):
    figure, axes = plt.subplots(figsize=(7, 4.2), layout="constrained")
    for colour, name in enumerate(["ase_maze", "LAMMPS, adiabatic", "OpenMM, Drude SCF"]):
        for cores, style in ((1, "o--"), (2, "o-")):
            sizes = [ions for ions, rows in table.items() if (name, cores) in rows]
            costs = [1e3 * table[ions][name, cores]["ms"] / ions for ions in sizes]
            if sizes:
                label = f"{name}, {cores} core{'s' * (cores > 1)}"
                axes.loglog(sizes, costs, style, color=f"C{colour}", label=label)
    axes.set(xlabel="ions", ylabel="time per ion and step (µs)")
    axes.legend()
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, nargs="+", default=list(STEPS), choices=list(STEPS))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--plot", type=Path, default=Path("output/performance.png"))
    options = parser.parse_args()
    print(
        "| ions | cores | program | ms per step, median / best | over LAMMPS | force error "
        "| shell residual | peak GB | settings |\n" + "| --- " * 9 + "|"
    )
    table = {}
    for repeat in options.repeats:
        ions = 216 * repeat**3
        table[ions] = measure_size(repeat, options.rounds)
        print_rows(ions, table[ions])
    plot(table, options.plot)
    print(f"\nErrors and residuals are in eV/Å. Wrote {options.plot}")


if __name__ == "__main__":
    main()
