"""How close the ions of each two species come in the frames."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from ase_maze.fitting.references import Frame
from ase_maze.geometry.lattice import Lattice
from ase_maze.geometry.neighbours import pair_vectors

RANGE = 5.0  # Å; ions that are farther apart do not touch


class Contact(NamedTuple):
    """The usual distance to the nearest partner, and the closest pair of all."""

    usual: float
    frame: Frame
    ions: tuple[int, int]
    vector: np.ndarray  # from the first to the second


Contacts = dict[frozenset[str], Contact]  # by the two labels


def find_contacts(frames: Sequence[Frame]) -> Contacts:
    found: dict[frozenset[str], list[Contact]] = defaultdict(list)
    for frame in frames:
        ions, geometry = frame.binding.ions, frame.binding.geometry
        lattice = Lattice.from_cell(geometry.cell, geometry.pbc)
        first, second, vectors = pair_vectors(geometry.positions, lattice, RANGE)
        distances = np.linalg.norm(vectors, axis=1)
        kinds = np.sort([ions.species[first], ions.species[second]], axis=0)
        for a, b in combinations_with_replacement(range(len(ions.labels)), 2):
            pairs = np.flatnonzero((kinds[0] == a) & (kinds[1] == b))
            if not len(pairs):
                continue
            nearest = np.full(ions.count, np.inf)
            for ends in (first, second):
                np.minimum.at(nearest, ends[pairs], distances[pairs])
            # Around a dopant, most ions of the host have it only as a distant neighbour.
            usual = min(
                float(np.median(nearest[(ions.species == kind) & (nearest < np.inf)]))
                for kind in (a, b)
            )
            k = pairs[np.argmin(distances[pairs])]
            contact = Contact(usual, frame, (int(first[k]), int(second[k])), vectors[k])
            found[frozenset((ions.labels[a], ions.labels[b]))].append(contact)
    return {
        labels: min(each, key=lambda contact: contact.vector @ contact.vector)._replace(
            usual=float(np.median([contact.usual for contact in each]))
        )
        for labels, each in found.items()
    }
