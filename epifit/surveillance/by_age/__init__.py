"""Read counts and surveys by age: their `rows`, the `bands` to fit, and the `series` of each band."""
