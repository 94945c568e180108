"""The model language. The built-in models are files in it."""

from epifit.models.model import Model, Structure, builtin_names, load_structure

__all__ = ["Model", "Structure", "builtin_names", "load_structure"]
