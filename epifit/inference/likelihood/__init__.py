"""The probability of the counts, given the values of the variables."""
