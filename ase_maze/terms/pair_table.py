"""Lays the pair terms of a force field out as the flat arrays that the kernel walks."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ase_maze.forcefield.model import ForceField
from ase_maze.forcefield.schema import Pair, split_site
from ase_maze.terms.pair_forms import GAUSSIAN, encode, pair_curve

# Columns of a term: four parameters, its range, and the Taylor series that its taper subtracts.
RMIN_SQUARED, CUTOFF, TAPER, TERM_COLUMNS = 4, 5, 6, 9


class PairTable(NamedTuple):
    """A link is one pair of sites, core or shell, between two species."""

    links: np.ndarray  # [species, species]: start and stop among the links
    on_shell: np.ndarray  # [link, end]: 1.0 for a shell, 0.0 for a core
    first_term: np.ndarray  # [link], and one more entry
    forms: np.ndarray
    terms: np.ndarray


class Clouds(NamedTuple):
    """Gaussian charge clouds: each species' width in Å, and beta r from where they are points."""

    widths: tuple[float, ...]
    extent: float

    def beta(self) -> np.ndarray:
        variances = np.square(self.widths)
        return 1 / np.sqrt(2 * np.add.outer(variances, variances))


def terms_between(force_field: ForceField, *sites: tuple[str, bool]) -> list[Pair]:
    return [p for p in force_field.pairs if sorted(map(split_site, p.sites)) == sorted(sites)]


def sites_of(force_field: ForceField, label: str) -> list[tuple[str, bool]]:
    return [(label, False), (label, True)][: 1 + force_field.species[label].polarizable]


def build_pair_table(
    force_field: ForceField, labels: Sequence[str], clouds: Clouds | None
) -> PairTable:
    links = np.zeros((len(labels), len(labels), 2), dtype=np.int64)
    on_shell: list[tuple[bool, bool]] = []
    first_term, forms, terms = [0], [], []
    for (i, first), (j, second) in product(enumerate(labels), repeat=2):
        links[i, j, 0] = len(on_shell)
        for ends in product(sites_of(force_field, first), sites_of(force_field, second)):
            for pair in terms_between(force_field, *ends):
                form, parameters = encode(pair)
                taper = pair_curve(pair, pair.reach) if pair.taper else (0.0, 0.0, 0.0)
                forms.append(form)
                terms.append((*parameters, pair.rmin**2, pair.reach, *taper))
            if clouds is not None:
                beta = clouds.beta()[i, j]
                forms.append(GAUSSIAN)
                terms.append((force_field.coulomb_constant, beta, 0, 0, 0, clouds.extent / beta))
                terms[-1] += (0.0, 0.0, 0.0)
            on_shell.append((ends[0][1], ends[1][1]))
            first_term.append(len(forms))
        links[i, j, 1] = len(on_shell)
    return PairTable(
        links,
        np.array(on_shell, dtype=float),
        np.array(first_term, dtype=np.int64),
        np.array(forms, dtype=np.int64),
        np.array(terms, dtype=float).reshape(-1, TERM_COLUMNS),
    )
