"""The figures of a fit, drawn with Matplotlib. `registry.FIGURES` lists them by name."""
