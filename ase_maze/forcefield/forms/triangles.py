"""Terms on three sites with no centre. The cut-offs are for the sides 1-2, 1-3 and 2-3."""

from itertools import permutations
from typing import Any

from ase_maze.compiled.jets import Vector
from ase_maze.forcefield.forms.group_base import GroupForm
from ase_maze.forcefield.tables import Number


class TriangleForm(GroupForm):
    size, spans, symmetries = 3, ((0, 1), (0, 2), (1, 2)), tuple(permutations(range(3)))[1:]


class AxilrodTeller(TriangleForm):
    """k (1 + 3 cos θ1 cos θ2 cos θ3)/(r12 r13 r23)³, once for each triangle."""

    name = "axilrod-teller"
    example = {"k": 900.0}

    k: Number

    def energy(self, *points: Vector) -> Any:
        a, b, c = points[1] - points[0], points[2] - points[1], points[0] - points[2]
        squares = a.dot(a) * b.dot(b) * c.dot(c)
        return self.k * (1.0 - 3.0 * a.dot(b) * b.dot(c) * c.dot(a) / squares) * squares**-1.5
