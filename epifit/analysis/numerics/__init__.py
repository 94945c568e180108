"""Linear algebra and automatic differentiation in NumPy, for many parameter sets at once."""
