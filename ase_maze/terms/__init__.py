"""Energies and their derivatives. `sites.py` states the contract of a term."""
