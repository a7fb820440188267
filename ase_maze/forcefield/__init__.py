"""What a model is: its schema, its file formats and the built-in sets."""
