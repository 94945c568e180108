"""The study file: its keys, the files that it names, and writing it out again."""
