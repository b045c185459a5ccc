"""A quick lower bound on the Hamming distances of a run of 64-bit codes, in LLVM's portable vectors.

With a difference's two halves laid over each other, there are half as many bits to count. Two random codes
still differ in 24 of those 32, so the bound rules out nearly every run. Numba does not vectorise this well.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic

RUN = 64
USEFUL_BOUND = 17  # above it, too many runs of random codes pass

_HALF = ir.IntType(32)
_CODES, _HALVES, _BYTES = (ir.VectorType(ir.IntType(bits), 256 // bits) for bits in (64, 32, 8))
# The low halves of eight codes, in the order that one x86 shuffle gives. The high ones follow each.
_LOW = (0, 2, 8, 10, 4, 6, 12, 14)
_AHEAD = 32  # vectors. A prefetch past the end is harmless.
_TO_READ = (0, 3, 1)  # not for writing, into every cache, as data


def _emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    def call(name: str, result: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        return builder.call(get_or_insert_function(builder.module, kind, f"llvm.{name}"), values)

    def in_every_lane(kind: Any, value: Any) -> Any:
        vector = builder.insert_element(kind(ir.Undefined), value, _HALF(0))
        return builder.shuffle_vector(vector, vector, ir.VectorType(_HALF, kind.count)([0] * kind.count))

    plane, start, word, bound = arguments
    first = builder.gep(context.make_array(signature.args[0])(context, builder, plane).data, [start])
    vectors, query = builder.bitcast(first, _CODES.as_pointer()), in_every_lane(_CODES, word)
    least = _HALVES([-1] * 8)
    for pair in range(0, RUN // _CODES.count, 2):
        codes = [builder.load(builder.gep(vectors, [_HALF(pair + each)]), align=8) for each in (0, 1)]
        ahead = builder.bitcast(builder.gep(vectors, [_HALF(pair + _AHEAD)]), ir.IntType(8).as_pointer())
        call("prefetch.p0", ir.VoidType(), ahead, *map(_HALF, _TO_READ))
        halves = [builder.bitcast(builder.xor(each, query), _HALVES) for each in codes]
        low, high = (builder.shuffle_vector(*halves, _HALVES([x + up for x in _LOW])) for up in (0, 1))
        counts = call("ctpop.v32i8", _BYTES, builder.bitcast(builder.or_(low, high), _BYTES))
        # The product's top byte is the sum of the four counts.
        sums = builder.mul(builder.bitcast(counts, _HALVES), _HALVES([0x01010101] * 8))
        least = call("umin.v8i32", _HALVES, least, sums)
    under = builder.icmp_unsigned("<", least, in_every_lane(_HALVES, builder.shl(bound, _HALF(24))))
    return builder.icmp_unsigned("!=", builder.bitcast(under, ir.IntType(8)), ir.IntType(8)(0))


def _typed(_context: Any, plane: Any, _start: Any, _word: Any, _bound: Any) -> Any:
    signature = types.boolean(plane, types.int64, types.uint64, types.int32)
    fits = plane.dtype == types.uint64 and plane.layout == "C"
    return signature, _emit if fits else lambda *_: ir.IntType(1)(1)


may_be_under: Any = intrinsic(_typed)
"""`(plane, start, word, bound)`, for the `RUN` codes from `start`, which must exist."""
