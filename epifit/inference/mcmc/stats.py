"""The layout of the compiled sampler's output.

It is apart from `nuts` so that a fit whose compiled code is in the cache does not import BlackJAX.
"""

# The number of transitions in one compiled call. Between calls a chain reports its progress, is saved, and
# can be interrupted.
CHUNK_SIZE = 50
# The statistics of each transition, in order. All but `failed_solve` have ArviZ's names.
STATISTICS = (
    "lp",
    "energy",
    "acceptance_rate",
    "n_steps",
    "tree_depth",
    "diverging",
    "failed_solve",
    "step_size",
)
