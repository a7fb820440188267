"""Terms in the height of a centre above three sites. The cut-offs are for its three arms."""

from itertools import permutations
from typing import Any

from ase_maze.compiled.jets import Vector
from ase_maze.forcefield.forms.group_base import GroupForm
from ase_maze.forcefield.tables import Number


class OutOfPlaneForm(GroupForm):
    size, spans = 4, ((0, 1), (0, 2), (0, 3))
    symmetries = tuple((0, *ends) for ends in permutations((1, 2, 3)))[1:]


class QuarticHeight(OutOfPlaneForm):
    """k d² + k4 d⁴, with no factors, for the first site's distance d from the others' plane."""

    name = "harmonic"
    example = {"k": 0.03, "k4": 0.01}

    k: Number
    k4: Number = 0.0

    def energy(self, *points: Vector) -> Any:
        centre, a, b, c = points
        normal = (b - a).cross(c - a)
        square = (centre - a).dot(normal) ** 2 / (normal.dot(normal) + 1e-30)
        return square * (self.k + self.k4 * square)
