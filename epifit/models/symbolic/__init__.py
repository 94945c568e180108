"""A model's equations and thresholds as formulas, worked out with SymPy."""
