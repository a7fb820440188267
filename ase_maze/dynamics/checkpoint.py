"""Turns the parts of a run into plain data for a checkpoint, and back."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import dict2constraint
from ase.io.jsonio import decode, encode

from ase_maze.calculators.base import HiddenStateCalculator
from ase_maze.calculators.fluctuating_charges import FluctuatingCharges
from ase_maze.calculators.shell_model import ShellModel
from ase_maze.errors import InputError

KIND, VERSION = "checkpoint", 1
_CALCULATORS = {"ShellModel": ShellModel, "FluctuatingCharges": FluctuatingCharges}
_GENERATORS = {
    name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
}


def pack_atoms(atoms: Atoms) -> dict[str, Any]:
    info = {}
    for key, value in atoms.info.items():
        try:
            info[key] = encode(value)
        except TypeError:
            continue  # ASE's trajectories skip such entries too
    return {
        "arrays": {
            name: array.astype(str) if array.dtype.hasobject else array
            for name, array in atoms.arrays.items()
        },
        "cell": atoms.cell.array,
        "pbc": atoms.pbc,
        "constraints": [encode(constraint.todict()) for constraint in atoms.constraints],
        "info": info,
    }


def unpack_atoms(stored: dict[str, Any]) -> Atoms:
    atoms = Atoms(numbers=stored["arrays"]["numbers"], cell=stored["cell"], pbc=stored["pbc"])
    atoms.arrays.update(stored["arrays"])
    atoms.info.update({key: decode(text) for key, text in stored["info"].items()})
    atoms.set_constraint([dict2constraint(decode(text)) for text in stored["constraints"]])
    return atoms


def pack_calculator(calculator: Any) -> dict[str, Any]:
    stored = {"class": type(calculator).__name__}
    if not isinstance(calculator, HiddenStateCalculator):
        return stored
    return {**stored, "options": calculator.todict(), "state": calculator.export_state()}


def unpack_calculator(stored: dict[str, Any], atoms: Atoms, given: Any) -> Any:
    if given is None and stored["class"] not in _CALCULATORS:
        raise InputError(
            f"The run used a {stored['class']}, which a checkpoint cannot hold. Make a new one, "
            "and pass it as calc=."
        )
    calculator = _CALCULATORS[stored["class"]](**stored["options"]) if given is None else given
    if same_model(stored, calculator):
        calculator.import_state(atoms, stored["state"])
    return calculator


def same_model(stored: dict[str, Any], calculator: Any) -> bool:
    """Whether the stored hidden state is valid for this calculator."""
    ours = isinstance(calculator, HiddenStateCalculator)
    return ours and calculator.todict() == stored.get("options")


def as_rng(rng: Any) -> np.random.Generator | np.random.RandomState:
    """A generator whose state a checkpoint can hold."""
    if isinstance(rng, np.random.Generator | np.random.RandomState):
        return rng
    if rng is np.random:  # ASE's habit; it follows np.random.seed
        return np.random.default_rng(np.random.randint(2**31, size=4))
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"rng must be a seed or a NumPy generator, not {rng!r}.") from None


def pack_rng(rng: np.random.Generator | np.random.RandomState) -> dict[str, Any]:
    if isinstance(rng, np.random.RandomState):
        return {"legacy": True, "state": rng.get_state(legacy=False)}
    return {"legacy": False, "state": rng.bit_generator.state}


def unpack_rng(stored: dict[str, Any]) -> np.random.Generator | np.random.RandomState:
    bits = _GENERATORS[stored["state"]["bit_generator"]]()
    if stored["legacy"]:
        legacy = np.random.RandomState(bits)
        legacy.set_state(stored["state"])
        return legacy
    bits.state = stored["state"]
    return np.random.Generator(bits)
