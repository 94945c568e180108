"""Priors, observation models, the PyMC model and the sampler."""
