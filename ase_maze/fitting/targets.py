"""The reference data as one vector, and the weight of each of its numbers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from ase_maze import arguments
from ase_maze.errors import InputError
from ase_maze.fitting.references import ENERGY, KINDS, Frame, Values, labels_in

_ABSURD_SCATTER = 0.5  # eV per ion


class Targets:
    """The numbers of some frames, kind by kind. Energies are taken from their own free zero."""

    def __init__(self, frames: Sequence[Frame]):
        self.frames = frames
        self._holders = {
            kind: [index for index, frame in enumerate(frames) if kind in frame.reference]
            for kind in KINDS
        }
        if self._holders[ENERGY]:
            self._zeros = _energy_zeros([frames[index] for index in self._holders[ENERGY]])
            if self._zeros.shape[1] == len(self._holders[ENERGY]):  # any energies would fit
                self._holders[ENERGY] = []
        self.kinds = [kind for kind, holders in self._holders.items() if holders]
        self.reference = self.gather([frame.reference for frame in frames])

    def gather(self, by_frame: Sequence[Values]) -> Values:
        """Join the frames' values, or their slopes."""
        joined = {
            kind: np.concatenate([by_frame[index][kind] for index in self._holders[kind]])
            for kind in self.kinds
        }
        if ENERGY in joined:
            joined[ENERGY] = _without(self._zeros, joined[ENERGY])
        return joined

    def frame_numbers(self, kind: str) -> np.ndarray:
        """The frame that each number comes from."""
        holders = self._holders[kind]
        return np.repeat(holders, [len(self.frames[index].reference[kind]) for index in holders])


def _without(zeros: np.ndarray, energies: np.ndarray) -> np.ndarray:
    return energies - zeros @ (zeros.T @ energies)


def _energy_zeros(frames: Sequence[Frame]) -> np.ndarray:
    """Orthonormal columns: what a free energy for each species can add to the energies per ion.

    A constant for the whole cell would hide the difference between two phases whose cells differ
    in size. So it is free only if the energies make no sense without it.
    """
    labels, energies = labels_in(frames), np.concatenate([f.reference[ENERGY] for f in frames])
    shares = np.array([np.append(frame.counts(labels), 1.0) / frame.size for frame in frames])
    by_species, with_constant = linalg.orth(shares[:, :-1], 1e-10), linalg.orth(shares, 1e-10)
    without, best = (_without(zeros, energies).std() for zeros in (by_species, with_constant))
    return with_constant if without > max(_ABSURD_SCATTER, 10 * best) else by_species


def read_weights(weights: Any) -> dict[str, float]:
    """Each kind's share of the misfit: its default times the user's factor."""
    if not isinstance(weights, Mapping | None):
        raise InputError(f"weights must be a dict like {{'stress': 3}}, not {weights!r:.60}.")
    shares = {kind: about.weight for kind, about in KINDS.items()}
    for kind, factor in (weights or {}).items():
        arguments.choice("weights", kind, KINDS)
        if arguments.number(f"weights[{kind!r}]", factor) < 0:
            raise InputError(f"weights[{kind!r}] must be zero or more, not {factor!r}.")
        shares[kind] *= factor
    return shares


def tolerances(targets: Targets, weights: Mapping[str, float]) -> dict[str, float]:
    """The misfit is the sum, over the kinds, of (RMS error / tolerance)².

    So it is about one for a model that explains none of the data's scatter.
    """
    total = sum(weights[kind] for kind in targets.kinds)
    return {
        kind: max(float(numbers.std()), KINDS[kind].least_scatter) * (total / weights[kind]) ** 0.5
        for kind, numbers in targets.reference.items()
    }
