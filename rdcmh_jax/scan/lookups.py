"""Rounded distances of a block of codes at once, by looking up each half byte in a small table.

One instruction looks up 16, 32 or 64 half bytes in a table of 16: x86's `pshufb`, or NEON's `tbl`. The tables
are uint8 (queries, bytes, 2, 16): for the low and the high half of each byte, what each value adds. What a
`GROUP` of bytes adds stops at 255, so a rounded distance is never more than the true one.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rdcmh_jax.scan import llvm
from rdcmh_jax.scan.llvm import INT, LONG
from rdcmh_jax.scan.planes import BLOCK, GROUP

TOGETHER = 4
"""So many queries share the loading and splitting of each byte. More would not fit in the registers."""

_LOOKUPS = {
    "avx512bw": (64, "x86.avx512.pshuf.b.512"),
    "avx2": (32, "x86.avx2.pshuf.b"),
    "ssse3": (16, "x86.ssse3.pshuf.b.128"),
    "neon": (16, "aarch64.neon.tbl1.v16i8"),
}
_CACHED_BYTES = 16 << 20


def _add_group(builder: Any, lookup: str, planes: Any, tables: list[Any], lanes: int) -> list[Any]:
    """Returns, for each query's tables, what one group of bytes adds to each of `lanes` codes."""
    octets = llvm.vector(8, lanes)
    sums = [octets(None) for _ in tables]
    for byte in range(GROUP):
        plane = llvm.load(builder, planes, octets, byte * BLOCK)
        halves = builder.and_(plane, octets([15] * lanes)), builder.lshr(plane, octets([4] * lanes))
        for half, values in enumerate(halves):
            for query, own in enumerate(tables):
                table = llvm.load(builder, own, llvm.vector(8, 16), 32 * byte + 16 * half)
                found = llvm.call(builder, lookup, octets, llvm.repeated(builder, table, lanes), values)
                sums[query] = llvm.call(builder, f"uadd.sat.v{lanes}i8", octets, sums[query], found)
    return sums


def _within_limit(builder: Any, both: Any, odd: Any, limit: Any) -> Any:
    """Returns a word with a bit for each code whose sum is at most `limit`.

    Two neighbouring codes were summed as one 16-bit number in `both`, and the second alone in `odd`.
    """
    shorts = both.type
    even = builder.sub(both, builder.shl(odd, shorts([8] * shorts.count)))
    limits = llvm.repeated(builder, limit, shorts.count)
    marks = [
        builder.and_(
            builder.sext(builder.icmp_signed(">", sums, limits), shorts), shorts([own] * shorts.count)
        )
        for sums, own in ((even, 0x00FF), (odd, -0x100))
    ]
    octets = llvm.vector(8, 2 * shorts.count)
    over = builder.icmp_signed("<", builder.bitcast(builder.or_(*marks), octets), octets(None))
    return builder.zext(builder.not_(builder.bitcast(over, ir.IntType(octets.count))), LONG)


def _prefetch(builder: Any, blocks: Any, planes: Any) -> None:
    """Asks memory for a group of planes that will soon be read.

    Codes too large to stay in the cache are marked as read once. They then do not push out all else, which
    would slow the rest of a search.
    """
    with builder.if_else(builder.icmp_unsigned(">", blocks.nitems, LONG(_CACHED_BYTES))) as branches:
        for branch, keep in zip(branches, (False, True), strict=True):
            with branch:
                for line in range(0, GROUP * BLOCK, 64):
                    llvm.emit_prefetch(builder, builder.gep(planes, [LONG(line)]), keep=keep)


def _accumulate(builder: Any, both: Any, odd: Any, octets: Any) -> None:
    """Adds bytes to the 16-bit sums that `_within_limit` reads."""
    pairs = builder.bitcast(octets, llvm.vector(16, octets.type.count // 2))
    for total, added in (both, pairs), (odd, builder.lshr(pairs, pairs.type([8] * pairs.type.count))):
        builder.store(builder.add(builder.load(total), added), total)


def _emit(
    builder: Any, lanes: int, lookup: str, blocks: Any, number: Any, ahead: Any, tables: list, limits: list
) -> list:
    """Returns each query's word of marks for the block of this `number`.

    One query waits for memory, so it reads the block in order. Several wait for arithmetic, and their sums
    fill the registers, so they take one vector's worth of codes at a time.
    """
    width, is_alone = builder.extract_value(blocks.shape, 1), len(tables) == 1
    block = _row(builder, blocks.data, builder.mul(number, width), BLOCK)
    zeros, marks, starts = (
        llvm.vector(16, lanes // 2)(None),
        [LONG(0) for _ in tables],
        range(0, BLOCK, lanes),
    )
    for some in [list(starts)] if is_alone else [[start] for start in starts]:
        sums = {
            (start, query): [cgutils.alloca_once_value(builder, zeros) for _ in ("both", "odd")]
            for start in some
            for query in range(len(tables))
        }
        with cgutils.for_range_slice(builder, LONG(0), width, LONG(GROUP)) as (byte, _):
            planes = _row(builder, block, byte, BLOCK)
            own = [_row(builder, table, byte, 32) for table in tables]
            if is_alone:
                _prefetch(builder, blocks, _row(builder, planes, builder.mul(ahead, width), BLOCK))
            for start in some:
                added = _add_group(builder, lookup, builder.gep(planes, [LONG(start)]), own, lanes)
                for query, octets in enumerate(added):
                    _accumulate(builder, sums[start, query][0], sums[start, query][1], octets)
        for (start, query), (both, odd) in sums.items():
            found = _within_limit(builder, builder.load(both), builder.load(odd), limits[query])
            marks[query] = builder.or_(marks[query], builder.shl(found, LONG(start)))
    return marks


def _routine(count: int) -> Any:
    """Makes `routine(blocks, block, tables, limits, first, ahead)`, for `count` queries from `first` on.

    It returns a uint64 for each, with a bit set for each code of the block whose rounded distance is at most
    the query's int16 limit. On a processor with no table lookup every bit is set. For a single query, memory
    is asked for the block that is so many `ahead`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blocks, tables, limits = (
            context.make_array(signature.args[place])(context, builder, arguments[place])
            for place in (0, 2, 3)
        )
        width, marks = builder.extract_value(blocks.shape, 1), [LONG(-1)] * count
        if usable := [each for name, each in _LOOKUPS.items() if llvm.has_feature(context, name)]:
            queries = [builder.add(arguments[4], LONG(query)) for query in range(count)]
            marks = _emit(
                builder,
                *usable[0],
                blocks,
                arguments[1],
                arguments[5],
                [_row(builder, tables.data, builder.mul(each, width), 32) for each in queries],
                [builder.load(builder.gep(limits.data, [each])) for each in queries],
            )
        return context.make_tuple(builder, signature.return_type, marks)

    def typed(
        _context: Any, blocks: Any, _block: Any, tables: Any, limits: Any, _first: Any, _ahead: Any
    ) -> Any:
        signature = types.UniTuple(types.uint64, count)(
            blocks, types.int64, tables, limits, types.int64, types.int64
        )
        return (signature, generate) if blocks.layout == tables.layout == limits.layout == "C" else None

    return intrinsic(typed)


def _distance_of(_context: Any, blocks: Any, _block: Any, _lane: Any, tables: Any, _query: Any) -> Any:
    # Numba's own indexing would multiply by every stride, which costs more than the lookups.
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        codes, exact = (
            context.make_array(signature.args[place])(context, builder, arguments[place]) for place in (0, 3)
        )
        width = builder.extract_value(codes.shape, 1)
        code = builder.gep(_row(builder, codes.data, builder.mul(arguments[1], width), BLOCK), [arguments[2]])
        own = _row(builder, exact.data, builder.mul(arguments[4], width), 32)
        total = cgutils.alloca_once_value(builder, INT(0))
        with cgutils.for_range_slice(builder, LONG(0), width, LONG(GROUP)) as (first, _):
            planes, table = _row(builder, code, first, BLOCK), _row(builder, own, first, 32)
            for byte in range(GROUP):
                value = builder.zext(builder.load(builder.gep(planes, [LONG(byte * BLOCK)])), LONG)
                for half, values in enumerate([builder.and_(value, LONG(15)), builder.lshr(value, LONG(4))]):
                    entry = builder.gep(table, [builder.add(values, LONG(32 * byte + 16 * half))])
                    builder.store(builder.add(builder.load(total), builder.load(entry)), total)
        return builder.zext(builder.load(total), LONG)

    signature = types.int64(blocks, types.int64, types.int64, tables, types.int64)
    return (signature, generate) if blocks.layout == tables.layout == "C" else None


def _row(builder: Any, pointer: Any, number: Any, length: int) -> Any:
    """Points at the row of this `number`, where each row has `length` elements."""
    return builder.gep(pointer, [builder.mul(number, LONG(length))])


marks_of_one, marks_of_several = _routine(1), _routine(TOGETHER)
distance_of: Any = intrinsic(_distance_of)
"""`distance_of(blocks, block, lane, tables, query)` measures one code with int32 tables, which are exact."""
