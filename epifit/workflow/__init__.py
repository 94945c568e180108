"""Read a study file, run it, save and load the results, and run batches of fits."""
