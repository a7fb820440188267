"""Where the ions are: the lattice, their neighbours, and their bonds."""
