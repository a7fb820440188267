"""Reads and writes GULP's files. docs/gulp.md states the rules."""

from ase_maze.formats.gulp.assembly import parse_gulp

__all__ = ["parse_gulp"]
