"""The No-U-Turn sampler: starting points, warm-up, chains and convergence."""
