"""A model's right-hand side and Jacobian for many parameter sets, and what its flows conserve."""
