"""Changes of variables that make the posterior easier to sample, and leave it unchanged."""
