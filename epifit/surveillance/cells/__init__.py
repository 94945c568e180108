"""Interpret the text of cells as numbers, dates or known words."""
