"""Reads MIRFLICKR-25000 (Huiskes and Lew, 2008), with the split sizes of DCMH (Jiang and Li, 2017)."""

from rdcmh_jax.config.data import DataConfig
from rdcmh_jax.data.named.benchmark_files import read_benchmark
from rdcmh_jax.data.source import Source


def read(config: DataConfig) -> Source:
    return read_benchmark(config, queries=2000, train_size=10_000)
