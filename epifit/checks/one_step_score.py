"""The score by which fits with noise are compared: how well each count is predicted from those before it.

A count cannot be left out by reweighting its own term, as leave-one-out cross-validation does, because the
terms of later counts depend on it too. The terms are instead scored as they stand. The parameters were fitted
to all the counts, so each term is lowered by its posterior variance, as in WAIC (Watanabe, 2010). The slopes
of one-step-ahead terms are uncorrelated under a correct model, which is what that allowance needs.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from epifit.checks.loo import PointwiseScore

# Above this variance of one term, the allowance is unreliable (Vehtari, Gelman and Gabry, 2017).
MAX_VARIANCE = 0.4


def one_step_score(log_likelihood: Float[np.ndarray, "chain draw observation"]) -> PointwiseScore:
    """Return the expected log probability of each count given the earlier ones, in a new series like this."""
    terms = log_likelihood.reshape(-1, log_likelihood.shape[-1])
    variance = terms.var(axis=0, ddof=1)
    in_sample = special.logsumexp(terms, axis=0) - np.log(len(terms))
    return PointwiseScore(in_sample - variance, variance)
