import numpy as np
import pytest
from ase.build import bulk

from ase_maze import ShellModel


@pytest.mark.parametrize("cutoff", [None, 5, 8])
@pytest.mark.parametrize(
    "repeat, box",
    [(4, (45, 45, 45)), (4, (16.8, 16.8, 16.8)), ((4, 4, 2), (16.8, 16.8, 60))],
    ids=["droplet", "crystal", "layer"],
)
def test_the_accuracy_holds_however_much_of_the_cell_is_filled(repeat, box, cutoff):
    atoms = bulk("MgO", "rocksalt", a=4.2, cubic=True) * repeat
    atoms.rattle(0.1, seed=1)
    atoms.cell = box
    exact = ShellModel("MgO-GULP", accuracy=1e-9, tolerance=1e-9).get_forces(atoms)
    found = ShellModel("MgO-GULP", cutoff=cutoff, accuracy=1e-6, tolerance=1e-9).get_forces(atoms)
    assert np.sqrt(((found - exact) ** 2).sum(axis=1).mean()) < 1e-6
