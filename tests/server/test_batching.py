import asyncio

from rdcmh_jax.server.batching import BATCH, Batcher


def test_queries_that_wait_are_answered_together_and_fail_alone():
    calls = []

    def search(key, queries):
        calls.append((key, queries))
        return [key / query for query in queries]

    async def ask_all(asked):
        batcher = Batcher(search)
        return await asyncio.gather(*(batcher.ask(*each) for each in asked), return_exceptions=True)

    assert asyncio.run(ask_all([(6, 2), (8, 2), (6, 3)])) == [3, 4, 2]
    assert calls == [(6, [2, 3]), (8, [2])]
    assert asyncio.run(ask_all([(6, 2)] * (BATCH + 1))) == [3] * (BATCH + 1)
    assert [len(queries) for _, queries in calls[2:]] == [BATCH, 1]
    first, failed, last = asyncio.run(ask_all([(6, 2), (6, 0), (6, 3)]))
    assert (first, type(failed), last) == (3, ZeroDivisionError, 2)
