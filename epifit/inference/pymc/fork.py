"""A JAX function in a PyTensor graph that survives `fork`.

`pm.sample` forks a process for each chain, and JAX hangs in a forked process, whose threads are gone. So
there the function is not run: its inputs go down a pipe to a thread of the parent, which has it compiled.
"""

import contextlib
import multiprocessing
import os
import threading
import uuid
import warnings
import weakref
from collections.abc import Callable, Mapping
from multiprocessing.connection import Connection
from typing import Any

import jax
import numpy as np
import pytensor
from pytensor.link.jax.ops import JAXOp

from epifit.dynamics.jax_config import jax_settings

_ops: "weakref.WeakValueDictionary[str, RelayedOp]" = weakref.WeakValueDictionary()
_forking = threading.local()
# In a forked process, the pipe to the process that can run each op.
_pipes: dict[str, Connection] = {}


class RelayedOp(JAXOp):
    def __init__(self, op: JAXOp) -> None:
        super().__init__(op.input_types, op.output_types, op.jax_func, op.name)
        # Not `id`, which a copy of the op would lose.
        self.token = uuid.uuid4().hex
        _ops[self.token] = self

    def run(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        pipe = _pipes.get(self.token)
        if pipe is None:
            with jax_settings():
                results = zip(self.jitted_func(*inputs), self.output_types, strict=True)
            return [np.array(result, dtype=kind.dtype) for result, kind in results]
        pipe.send((self.token, inputs))
        return pipe.recv()

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        for output, result in zip(outputs, self.run(list(inputs)), strict=True):
            output[0] = result

    # PyTensor 3 renamed the method.
    if "pullback" in vars(JAXOp):

        def pullback(self, *arguments: Any) -> Any:
            return _relayed(super().pullback(*arguments))

    else:

        def grad(self, *arguments: Any) -> Any:
            return _relayed(super().grad(*arguments))


def _relayed(outputs: Any) -> Any:
    """The same nest of one `JAXOp`'s outputs, from a `RelayedOp`."""
    node = next(leaf.owner for leaf in jax.tree.leaves(outputs) if leaf.owner)
    new = dict(zip(node.outputs, RelayedOp(node.op)(*node.inputs, return_list=True), strict=True))
    return jax.tree.map(lambda leaf: new.get(leaf, leaf), outputs)


def wrap_jax(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return what `pytensor.wrap_jax` does, in a form that also works in a forked process."""
    warnings.filterwarnings("ignore", r"os\.fork\(\) was called", RuntimeWarning, "multiprocessing")
    warnings.filterwarnings("ignore", "Numba will use object mode to run RelayedOp", UserWarning)
    return lambda *arguments: _relayed(pytensor.wrap_jax(function)(*arguments))


def _serve(pipe: Connection, ops: Mapping[str, RelayedOp]) -> None:
    """Serve a child process until it ends. If an op fails, the pipe closes, so the child fails too."""
    with pipe, contextlib.suppress(EOFError, ConnectionError):
        while True:
            token, inputs = pipe.recv()
            pipe.send(ops[token].run(inputs))


def _before_fork() -> None:
    ops = dict(_ops)
    _forking.plan = (ops, *multiprocessing.Pipe()) if ops else None


def _after_fork(in_child: bool) -> None:
    if _forking.plan is None:
        return
    (ops, parent, child), _forking.plan = _forking.plan, None
    if in_child:
        parent.close()
        _pipes.update(dict.fromkeys(ops, child))
    else:
        child.close()
        threading.Thread(target=_serve, args=(parent, ops), daemon=True).start()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork,
        after_in_parent=lambda: _after_fork(in_child=False),
        after_in_child=lambda: _after_fork(in_child=True),
    )
