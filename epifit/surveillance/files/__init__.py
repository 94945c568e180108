"""Load the bytes of a file as a grid of text cells."""
