"""The ASE calculators, which own the hidden state."""
