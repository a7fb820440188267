"""A bridge to phonopy, for dispersions with LO-TO splitting."""

from typing import Any

import numpy as np
from ase import Atoms

from ase_maze import arguments
from ase_maze.analysis.response import compute_response, precise_copy
from ase_maze.errors import InputError


def to_phonopy(atoms: Atoms, supercell: Any = (3, 3, 3), displacement: float = 0.005) -> Any:
    """A `Phonopy` object with force constants, Born charges and the dielectric tensor set.

    `atoms` is a relaxed crystal with a `ShellModel`, and serves as the primitive cell.
    `supercell` is three repeats or a 3×3 matrix, and `displacement` is in Å.
    """
    try:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms
    except ImportError:
        raise ImportError("to_phonopy needs phonopy. Install it: pip install phonopy") from None
    matrix = np.diag(supercell) if np.shape(supercell) == (3,) else np.array(supercell)
    if matrix.shape != (3, 3) or matrix.dtype.kind not in "iu" or np.linalg.det(matrix) < 0.5:
        raise InputError(f"supercell must be three repeats or a 3×3 integer matrix: {supercell!r}")
    crystal, response = precise_copy(atoms, "to_phonopy"), compute_response(atoms)
    cell = PhonopyAtoms(
        symbols=crystal.get_chemical_symbols(),
        cell=crystal.cell.array,
        scaled_positions=crystal.get_scaled_positions(),
        masses=crystal.get_masses(),
    )
    # Phonopy tells ions apart by element alone, so it would see symmetry between species.
    symmetric = not crystal.has("ion_type")
    phonon = Phonopy(cell, matrix, primitive_matrix=np.eye(3), is_symmetry=symmetric)
    distance = arguments.positive("displacement", displacement)
    phonon.generate_displacements(distance=distance, is_plusminus=True)
    large = crystal[[phonon.supercell.u2u_map[ion] for ion in phonon.supercell.s2u_map]]
    large.cell, large.calc = phonon.supercell.cell, crystal.calc
    large.set_momenta(None)
    forces = []
    for displaced in phonon.supercells_with_displacements:
        large.positions = displaced.positions
        forces.append(large.get_forces())
    phonon.forces = np.array(forces)
    phonon.produce_force_constants()
    phonon.symmetrize_force_constants(show_drift=False)
    phonon.nac_params = {
        "born": response.born_charges,
        "dielectric": response.high_frequency_dielectric,
        "factor": crystal.calc.force_field.coulomb_constant,
    }
    return phonon
