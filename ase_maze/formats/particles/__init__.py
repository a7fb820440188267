"""What LAMMPS and DL_POLY share: shells are particles, and bonded terms are lists."""
