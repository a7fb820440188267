"""Finds minima of the energy, over the cores, the shells and the cell at once."""
