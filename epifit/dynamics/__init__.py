"""From a model to differentiable trajectories. Importing this sets JAX up."""

import os

_SMALL_LOOPS = "xla_cpu_small_while_loop_byte_threshold"


def _fuse_small_loops() -> None:
    """Have XLA compile each solver loop as one kernel, not as a queue of tiny ones; keep the user's flags."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _SMALL_LOOPS in flags:
        return
    option, key = f"{_SMALL_LOOPS}=1000000000", "--xla_backend_extra_options="
    os.environ["XLA_FLAGS"] = (
        flags.replace(key, f"{key}{option},") if key in flags else f"{flags} {key}{option}".strip()
    )


_fuse_small_loops()

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)
# A solve takes microseconds, less than handing it to another thread; and chains bring their own threads.
jax.config.update("jax_cpu_enable_async_dispatch", False)
