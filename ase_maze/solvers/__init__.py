"""Ways to make a residual zero. They know no physics and no ASE."""
