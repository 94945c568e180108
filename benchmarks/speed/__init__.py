"""The parts of `benchmarks/run.py`. Each contender is a module that runs in a process of its own."""
