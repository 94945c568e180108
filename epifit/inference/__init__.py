"""Priors, observation models, the PyMC model and the sampler."""

import warnings

# Neither bears on a fit: its arithmetic runs in JAX, and both generations of ArviZ are supported.
warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
