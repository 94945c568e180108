"""Root finders and an ODE integrator that work on many parameter sets at once."""
