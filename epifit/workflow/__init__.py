"""The study file, running it, saving and loading, and many fits at once."""
