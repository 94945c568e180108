"""The study file: its schema, the inputs that it names, and how it is written out again."""
