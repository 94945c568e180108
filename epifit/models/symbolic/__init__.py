"""A model's equations and reproduction numbers as formulas, derived with SymPy."""
