"""Energies and their derivatives. `contract.py` says what a term is, and `model.py` lists them."""
