"""NumPyro's NUTS. Chains run on threads, as its parallel ones crash with diffrax."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer.hmc import hmc

from speed.jax_models import LOG_LIKELIHOODS, log_prior
from speed.peer import Setting, adaptive, compete, fixed_steps
from speed.task import Task

# The transitions in one compiled call.
STRETCH = 10


class NumPyro:
    """The `Peer`. diffrax is offered where one solve covers the whole series."""

    def __init__(self, task: Task) -> None:
        self.task, self._gradients, self._samplers = task, {}, {}
        whole = task.problem in ("boarding_school", "synthetic_seasonal")
        self.families = [
            fixed_steps(),
            *([adaptive("diffrax's Tsit5", atol) for atol in (1e-3, 1.0)] * whole),
        ]

    def _potential(self, u: jax.Array, setting: Setting) -> jax.Array:
        model, data = LOG_LIKELIHOODS[self.task.problem + "_latent" * self.task.latent], self.task.data
        return -log_prior(u[: data["D"]], data) - model(u, data, setting)

    def _gradient(self, setting: Setting, point: np.ndarray) -> Any:
        """The tolerances are arguments, so that they share one compilation."""
        if (key := setting[:2]) not in self._gradients:
            self._gradients[key] = jax.jit(
                jax.value_and_grad(lambda u, *tolerances: self._potential(u, Setting(*key, *tolerances)))
            )
        return self._gradients[key](point, *setting[2:])

    def densities(self, setting: Setting, points: np.ndarray) -> np.ndarray:
        return np.array([-self._gradient(setting, point)[0] for point in points])

    def gradient_seconds(self, setting: Setting, points: np.ndarray) -> float:
        began, count = time.perf_counter(), 0
        while time.perf_counter() - began < 0.3:
            count += len([jax.block_until_ready(self._gradient(setting, point)) for point in points])
        return (time.perf_counter() - began) / count

    def _sampler(self, setting: Setting, tune: int) -> Any:
        """Return the compiled functions that start a chain and that advance it."""
        if (setting, tune) not in self._samplers:
            initialise, transition = hmc(lambda u: self._potential(u, setting))
            options = {"dense_mass": True, "adapt_mass_matrix": False, "step_size": 0.3}
            options |= {
                "target_accept_prob": self.task.target_accept,
                "max_tree_depth": self.task.max_tree_depth,
            }

            def start(point: jax.Array, covariance: jax.Array, key: jax.Array) -> Any:
                return initialise(point, tune, inverse_mass_matrix=covariance, rng_key=key, **options)

            def once(state: Any, _: None) -> Any:
                state = transition(state)
                return state, (state.z, state.diverging)

            size = self.task.data["D"] + self.task.data["T"] * self.task.latent
            example = jnp.zeros(size), jnp.eye(size), jax.random.key(0)
            begin = jax.jit(start).lower(*example).compile()
            advance = jax.jit(lambda state: jax.lax.scan(once, state, length=STRETCH))
            self._samplers[setting, tune] = begin, advance.lower(begin(*example)).compile()
        return self._samplers[setting, tune]

    def prepare(self, setting: Setting) -> None:
        self._sampler(setting, self.task.tune)

    def sample(
        self, setting: Setting, seed: int, starts: np.ndarray, covariance: np.ndarray, tune: int, draws: int
    ) -> tuple[np.ndarray, int]:
        begin, advance = self._sampler(setting, tune)

        def chain(start: np.ndarray, key: jax.Array) -> list[np.ndarray]:
            state, kept = begin(start, covariance, key), []
            for _ in range(-(-(tune + draws) // STRETCH)):
                state, part = advance(state)
                kept.append(jax.block_until_ready(part))
            return [np.concatenate(parts)[tune : tune + draws] for parts in zip(*kept, strict=True)]

        with ThreadPoolExecutor(len(starts)) as pool:
            keys = jax.random.split(jax.random.key(seed), len(starts))
            found, diverging = zip(*pool.map(chain, starts, keys), strict=True)
        return np.array(found), int(np.sum(diverging))


if __name__ == "__main__":
    numpyro.enable_x64()
    numpyro.enable_validation(False)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    given = Task.given()
    compete(given, NumPyro(given))
