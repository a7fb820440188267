"""Tells ASE of ase_maze's readers, through the entry point `ase.ioformats`.

Every import of `ase.io` loads this. It stands outside the package so that Numba is not loaded too.
Files are known by their content where a name like in.* could belong to any format.
"""

from ase.utils.plugins import ExternalIOFormat

gulp = ExternalIOFormat(
    "GULP input or restart, without shells",
    "+S",
    module="ase_maze.io",
    ext=["gin", "grs"],
    magic_regex=rb"(?i).*?^[ \t]*[sp]?(?:frac|cart)[^\n]*\n[ \t]*\w+[ \t]+(?:core|shel)",
)
lammps = ExternalIOFormat(
    "LAMMPS input script, without shells",
    "+S",
    module="ase_maze.io",
    magic_regex=rb".*?^[ \t]*(?:read_data|create_atoms|atom_style|pair_style)[ \t]",
)
dlpoly = ExternalIOFormat(
    "DL_POLY FIELD with its CONFIG, without shells", "+S", module="ase_maze.io", glob="FIELD"
)
