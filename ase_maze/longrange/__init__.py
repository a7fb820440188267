"""Sums over the whole lattice: the split, the mesh and the choice of their parameters."""
