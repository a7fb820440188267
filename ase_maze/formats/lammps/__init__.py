"""Reads and writes LAMMPS scripts. docs/lammps.md states the rules."""
