"""Saving and loading results: `fit.nc`, `summary.json` and the folder that holds them."""
