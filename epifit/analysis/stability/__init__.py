"""Reproduction numbers, equilibria, limit cycles and the regime of each draw."""
