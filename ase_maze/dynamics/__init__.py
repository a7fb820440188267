"""Time stepping: the splitting, thermostats and checkpoints."""
