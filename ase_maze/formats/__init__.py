"""Other programs' files: a folder for each."""
