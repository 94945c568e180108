"""What the text of one cell means: a number, part of a date, or a known word."""
