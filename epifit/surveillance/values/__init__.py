"""From count columns to a series of values, with checks that they are new cases."""
