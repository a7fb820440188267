"""What follows from a relaxed crystal: phonons, defects and thermal expansion."""
