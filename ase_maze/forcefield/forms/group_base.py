"""What all forms of three or more sites share: which groups they act on."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import model_validator

from ase_maze.compiled.jets import Vector
from ase_maze.forcefield.forms.base import Form
from ase_maze.forcefield.tables import AnyCase, NotNegative, Positive, Site


class GroupForm(Form):
    """A kind of term says how its sites hang together, and each of its forms gives `energy`.

    `spans` are the pairs of sites that `cutoffs` and `rmins` limit, in their order. All but
    the first len(sites) − 1 may be left out. Those are the arms: each leads from a site that is
    already in the group to a new one, and with the scope "bonded" each is a bond. `symmetries`
    are the other orders of the sites that make the same group.
    """

    size: ClassVar[int]
    spans: ClassVar[tuple[tuple[int, int], ...]]
    symmetries: ClassVar[tuple[tuple[int, ...], ...]]

    sites: tuple[Site, ...]
    cutoffs: tuple[Positive, ...] = ()
    rmins: tuple[NotNegative, ...] = ()
    scope: Annotated[Literal["all", "bonded", "intra", "inter"], AnyCase] = "all"

    def energy(self, *points: Vector) -> Any:
        """In eV, written with NumPy's functions; compiled/jets.py differentiates it."""
        raise NotImplementedError

    @model_validator(mode="after")
    def _check_counts(self) -> Self:
        if len(self.sites) != self.size:
            raise ValueError(f"sites must name {self.size} sites, not {len(self.sites)}")
        counts = sorted({self.size - 1, len(self.spans)})
        if len(self.cutoffs) not in counts and (self.cutoffs or self.scope != "bonded"):
            raise ValueError(
                f"cutoffs must be {' or '.join(map(str, counts))} distances, unless the scope is "
                "'bonded'"
            )
        if self.rmins and len(self.rmins) != len(self.cutoffs):
            raise ValueError("rmins must have one distance for each of the cutoffs")
        if any(low >= high for low, high in zip(self.rmins, self.cutoffs, strict=False)):
            raise ValueError("each of the rmins must be less than its cutoff")
        return self
