"""Use epifit's solver in a PyMC model of your own, with your own priors and likelihood."""

import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
from jax import Array

from epifit import solve

# Pupils in bed on each day of the 1978 influenza outbreak at a boarding school of 763.
IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])


@pytensor.wrap_jax
def prevalence(beta: Array, gamma: Array) -> tuple[Array, Array]:
    solution = solve("sir", {"beta": beta, "gamma": gamma}, np.arange(1, 15), population=763)
    # A failed solve gives NaN, which PyMC's distributions must not see.
    return jnp.where(solution.solved, solution.states["I"], 1.0), solution.solved.astype(float)


with pm.Model():
    beta = pm.TruncatedNormal("beta", 2, 1, lower=0)
    gamma = pm.TruncatedNormal("gamma", 0.4, 0.5, lower=0)
    pm.Deterministic("R0", beta / gamma)
    mean, solved = prevalence(beta, gamma)
    pm.Potential("failed_solve", pm.math.switch(solved > 0.5, 0.0, -np.inf))
    pm.NegativeBinomial(
        "in_bed", mu=mean + 1e-9, alpha=1 / pm.Exponential("overdispersion", 5), observed=IN_BED
    )
    # JAX hangs in a forked process, so the chains run one after the other in this one.
    draws = pm.sample(500, tune=500, chains=2, cores=1, random_seed=1)

R0 = draws.posterior["R0"].to_numpy()
print(f"R0 is {R0.mean():.2f}, with a posterior standard deviation of {R0.std():.2f}.")
