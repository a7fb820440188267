"""The real-space sum over pairs of ions: every pair form, and the short-ranged Coulomb law."""
