"""Numba's options, set in one place, and the machine instructions that it does not expose."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils, event
from numba.extending import intrinsic


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(nogil=True, error_model="numpy", cache=True, **options)(function)
        except RuntimeError:  # no cache folder is writable
            return numba.njit(nogil=True, error_model="numpy", **options)(function)

    return decorate


kernel = _compiler()
inline = _compiler(inline="always")
# Fused multiply-adds only: the order of operations, infinities and NaN are kept.
fused_kernel = _compiler(fastmath={"contract"})
# For sums that may be added up in any order, which lets them use vector instructions.
summing_kernel = _compiler(fastmath={"contract", "reassoc"})


class _FirstCompile(event.Listener):
    def __init__(self, notify: Callable[[], None]) -> None:
        self._pending = [notify]

    def on_start(self, event: event.Event) -> None:
        while self._pending:
            self._pending.pop()()

    def on_end(self, event: event.Event) -> None:
        pass


def when_compiling(notify: Callable[[], None]) -> AbstractContextManager[Any]:
    """Call ``notify`` once if a kernel is not in the cache."""
    return event.install_listener("numba:compile", _FirstCompile(notify))


def _prefetch(context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        byte_pointer, int32 = ir.IntType(8).as_pointer(), ir.IntType(32)
        address = builder.bitcast(builder.gep(data, [arguments[1]]), byte_pointer)
        shape = ir.FunctionType(ir.VoidType(), [byte_pointer, int32, int32, int32])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [address, int32(0), int32(3), int32(1)])
        return context.get_dummy_value()

    return types.void(array, types.uint64), generate


def _reinterpreting(source: Any, target: Any) -> Any:
    def reinterpret(context: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(reinterpret)


prefetch: Any = intrinsic(_prefetch)  # prefetch(array, index): start loading that cache line
bits_of = _reinterpreting(types.float64, types.int64)
float_of = _reinterpreting(types.int64, types.float64)
