"""Lists of ion groups across periodic images: pairs, chains and stars."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ase_maze.limits import require_memory


class Groups(NamedTuple):
    ions: np.ndarray  # [group, site]
    images: np.ndarray  # [group, site, 3]: whole cell vectors, counted from the first site's image

    @classmethod
    def of_pairs(cls, first: np.ndarray, second: np.ndarray, images: np.ndarray) -> "Groups":
        return cls(np.column_stack([first, second]), np.stack([0 * images, images], axis=1))

    @classmethod
    def at_home(cls, ions: np.ndarray, size: int = 1) -> "Groups":
        """Groups whose sites all belong to one ion."""
        return cls(np.repeat(ions[:, None], size, axis=1), np.zeros((len(ions), size, 3), np.int64))

    @classmethod
    def joined(cls, parts: Sequence["Groups"]) -> "Groups":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def pick(self, which: np.ndarray) -> "Groups":
        return Groups(self.ions[which], self.images[which])

    def reordered(self, sites: Sequence[int]) -> "Groups":
        images = self.images.take(sites, axis=1)
        return Groups(self.ions.take(sites, axis=1), images - images[:, :1])

    def both_ways(self) -> "Groups":
        """Pairs, each also reversed, sorted by their first ion."""
        pairs = Groups.joined([self, self.reordered((1, 0))])
        return pairs.pick(np.argsort(pairs.ions[:, 0], kind="stable"))

    def arms(self, points: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """[group, site, 3]: from the first site to each."""
        places = points[self.ions, :3] + np.einsum("gsa,ab->gsb", self.images.astype(float), cell)
        return places - places[:, :1]

    def extended(self, site: int, links: "Groups") -> "Groups":
        """Each group with each new ion that `links`, sorted by first ion, join to its `site`."""
        starts = np.searchsorted(links.ions[:, 0], self.ions[:, site])
        counts = np.searchsorted(links.ions[:, 0], self.ions[:, site], side="right") - starts
        total = int(counts.sum())
        require_memory(
            400.0 * total, f"A list of {total:.2g} groups of ions", "Shorten the term's cut-offs."
        )
        old = self.pick(np.repeat(np.arange(len(counts)), counts))
        new = links.pick(np.arange(total) + np.repeat(starts - counts.cumsum() + counts, counts))
        ions, images = new.ions[:, 1:], new.images[:, 1:] + old.images[:, site, None]
        repeated = ((old.ions == ions) & (old.images == images).all(axis=2)).any(axis=1)
        longer = Groups(np.hstack([old.ions, ions]), np.hstack([old.images, images]))
        return longer.pick(~repeated)

    def keys(self) -> np.ndarray:
        """A row of whole numbers that tells each group from all others."""
        return np.hstack([self.ions, self.images.reshape(-1, 3 * self.ions.shape[1])])

    def once(self, symmetries: Sequence[Sequence[int]]) -> "Groups":
        """Of the orders that make the same group, all of which are listed, keep the first."""
        groups = self
        for order in symmetries:
            difference = groups.reordered(order).keys() - groups.keys()
            leading = difference[np.arange(len(difference)), (difference != 0).argmax(axis=1)]
            groups = groups.pick(leading >= 0)
        return groups

    def apart_from(self, others: Sequence["Groups"]) -> "Groups":
        """The distinct groups that none of the `others` hold, sorted."""
        everything = Groups.joined([*others, self])
        keys = everything.keys()
        order = np.lexsort(keys.T[::-1])
        fresh = np.diff(keys[order], axis=0, prepend=-1).any(axis=1)
        return everything.pick(order[fresh & (order >= len(keys) - len(self.ions))])
