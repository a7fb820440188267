"""Reads the force field of a GULP library or input. docs/gulp.md states the rules."""

from ase_maze.formats.gulp.assembly import parse_gulp

__all__ = ["parse_gulp"]
