"""Running host code from traced code, when the host code in turn needs values of a JAX function.

A callback that runs JAX can deadlock, since it may hold the only thread that could do the work. So the host code runs
in a thread of its own, and hands each question back to a traced loop, which answers it.
"""

import itertools
import queue
import threading
from collections.abc import Callable

import jax
import numpy as np

from jaxevans.arrays import PyTree
from jaxevans.tracing import host_callback

_NEW, _DONE = 0, -1
_tokens = itertools.count(1)
_running: dict[int, "_Worker"] = {}


class _Worker:
    def __init__(self, work: Callable[..., PyTree], argument: PyTree) -> None:
        self.replies: queue.SimpleQueue[PyTree] = queue.SimpleQueue()
        self.messages: queue.SimpleQueue[tuple[str, PyTree]] = queue.SimpleQueue()
        threading.Thread(target=self._run, args=(work, argument), daemon=True).start()

    def _run(self, work: Callable[..., PyTree], argument: PyTree) -> None:
        try:
            self.messages.put(("result", work(argument, self._ask)))
        except Exception as error:
            self.messages.put(("error", error))

    def _ask(self, *question: PyTree) -> PyTree:
        self.messages.put(("question", question))
        return self.replies.get()


def relayed(
    work: Callable[..., PyTree], like: PyTree, argument: PyTree, answer: Callable[..., PyTree], example: PyTree
) -> PyTree:
    """`work(argument, ask)` on the host, where `ask` stands for `answer`, and takes arguments like `example`."""

    def exchange(token: int, argument: PyTree, reply: PyTree) -> tuple[PyTree, PyTree, PyTree]:
        if token == _DONE:  # under vmap, the loop goes on until the last lane is done
            return np.int64(_DONE), example, like
        if token == _NEW:
            _running[token := next(_tokens)] = _Worker(work, argument)
        else:
            _running[token].replies.put(reply)
        kind, content = _running[token].messages.get()
        if kind == "question":
            return np.int64(token), content, like
        del _running[token]
        if kind == "error":
            raise content
        return np.int64(_DONE), example, content

    def turn(state: tuple[PyTree, PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
        token, question, result = host_callback(exchange, (np.int64(0), example, like), state[0], argument, state[1])
        return token, answer(*question), result

    silence = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(answer, *example))
    return jax.lax.while_loop(lambda state: state[0] != _DONE, turn, (np.int64(_NEW), silence, like))[2]
