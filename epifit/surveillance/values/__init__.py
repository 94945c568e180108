"""Turn count columns into a series, and check that the values are new cases."""
