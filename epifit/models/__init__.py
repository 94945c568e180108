"""The model language: reading and checking model files. The built-in models are written in it."""

from epifit.models.model import Model, Structure, builtin_names, load_structure

__all__ = ["Model", "Structure", "builtin_names", "load_structure"]
