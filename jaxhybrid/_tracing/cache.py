"""The one place that keeps traced programs and compiled solves. It is bounded, and safe to use from any thread."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

# A compiled solve holds 10 to 20 MiB and about 300 memory maps, of which Linux allows a process 65,530.
_MOST_ENTRIES = 32


class Cache:
    """Keeps what was used last."""

    def __init__(self) -> None:
        self._entries: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], Any]) -> Any:
        """What `build()` gave for this key."""
        with self._lock:
            value = self._entries.pop(key, None)
            if value is not None:
                self._entries[key] = value
                return value
        value = build()  # without the lock: it may be slow, and may use the cache
        with self._lock:
            value = self._entries.setdefault(key, value)
            if len(self._entries) > _MOST_ENTRIES:
                self._entries.popitem(last=False)
        return value


# Traced objectives; compiled solves; and objectives that are compiled on their own, for the solver on NumPy.
OBJECTIVES, COMPILED, ALONE = Cache(), Cache(), Cache()


@jax.tree_util.register_static
class _Token:
    """Equal only to itself."""


_new_token = jax.jit(lambda: _Token())


def settings() -> Hashable:
    """Equal for calls under the same settings of JAX, since `jit` traces anew whenever one of them matters."""
    return _new_token.eval_shape()


def types_of(arguments: Any) -> Hashable:
    """The structure and the shapes: what `jit` compiles anew for, as far as it can vary without end."""
    leaves, treedef = jax.tree.flatten(arguments)
    return treedef, tuple(getattr(leaf, "shape", ()) for leaf in leaves)


def jitted(
    function: Callable[..., Any], *static: Hashable, keep: bool = True, key: Hashable = ()
) -> Callable[..., Any]:
    """`function(*static, ...)` under `jit`. JAX frees its program when the cache drops it.

    `key` is whatever else the program depends on.
    """

    def build() -> Any:
        return jax.jit(functools.partial(function, *static))

    def call(*arguments: Any) -> Any:
        return COMPILED.get((function, static, key, types_of(arguments)), build)(*arguments)

    return call if keep else build()
