"""Helpers for writing vector code in LLVM's language, where Numba would not vectorise a loop well."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rdcmh_jax.search.scan.planes import BLOCK

INT, LONG = ir.IntType(32), ir.IntType(64)
_BYTES_AHEAD = 8192  # A prefetch past the end is harmless.


def block_routine(emit: Callable[..., Any]) -> Any:
    """Makes a function `(blocks, block, query, bound)` for compiled loops, which returns a uint64.

    `emit(context, builder, size, blocks, block, query, bound)` writes its code. `size` is a word's, in bits,
    and `query` points to the data of that array.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blocks, query = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 2)
        )
        size = signature.args[0].dtype.bitwidth
        return emit(context, builder, size, blocks, arguments[1], query.data, arguments[3])

    def typed(_context: Any, blocks: Any, _block: Any, query: Any, _bound: Any) -> Any:
        suits = blocks.layout == query.layout == "C"
        return (types.uint64(blocks, types.int64, query, types.int64), generate) if suits else None

    return intrinsic(typed)


def has_feature(context: Any, name: str) -> bool:
    """Says whether the processor that Numba compiles for has these instructions."""
    return f"+{name}" in context.codegen().magic_tuple()[2].split(",")


def vector(bits: int, lanes: int) -> Any:
    return ir.VectorType(ir.IntType(bits), lanes)


def call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), values)


def shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """Picks lanes by number from the two vectors, laid end to end."""
    return builder.shuffle_vector(first, second, vector(32, len(lanes))(list(lanes)))


def in_every_lane(builder: Any, kind: Any, value: Any) -> Any:
    first = builder.insert_element(kind(ir.Undefined), value, INT(0))
    return shuffle(builder, first, first, [0] * kind.count)


def load(builder: Any, pointer: Any, kind: Any, number: int, *, streaming: bool = False) -> Any:
    """Loads the vector of this `number` after `pointer`. With `streaming`, it also asks for what is ahead."""
    pointer = builder.gep(builder.bitcast(pointer, kind.as_pointer()), [INT(number)])
    if streaming:
        ahead = builder.gep(builder.bitcast(pointer, ir.IntType(8).as_pointer()), [INT(_BYTES_AHEAD)])
        call(builder, "prefetch.p0", ir.VoidType(), ahead, INT(0), INT(2), INT(1))  # to read, into L2
    return builder.load(pointer, align=1)


@contextmanager
def each_plane(builder: Any, blocks: Any, block: Any) -> Iterator[tuple[Any, Any]]:
    """Emits a loop over the planes of a block. It gives each one's number, and a pointer to it."""
    _, width, _ = cgutils.unpack_tuple(builder, blocks.shape)
    with cgutils.for_range(builder, width) as loop:
        plane = builder.add(builder.mul(block, width), loop.index)
        yield loop.index, builder.gep(blocks.data, [builder.mul(plane, LONG(BLOCK))])


def lanes_under(builder: Any, sums: list[Any], bound: Any) -> Any:
    """Returns a word with a bit for each lane of the vectors `sums`, set where it is under `bound`."""
    kind, found = sums[0].type, LONG(0)
    most = LONG(min(2**kind.element.width, 2**63) - 1)
    last = builder.trunc(call(builder, "umin.i64", LONG, builder.sub(bound, LONG(1)), most), kind.element)
    for number, each in enumerate(sums):
        under = builder.icmp_unsigned("<=", each, in_every_lane(builder, kind, last))
        bits = builder.zext(builder.bitcast(under, ir.IntType(kind.count)), LONG)
        found = builder.or_(found, builder.shl(bits, LONG(number * kind.count)))
    return builder.select(builder.icmp_signed(">", bound, LONG(0)), found, LONG(0))
