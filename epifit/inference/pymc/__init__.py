"""A problem as a PyMC model, and that model as JAX functions."""
