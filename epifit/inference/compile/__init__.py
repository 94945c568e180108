"""The cache of compiled functions, in memory and on disk."""
