"""Sampling a joint fit with noise, whose costly log likelihood is a sum of one term for each region."""
