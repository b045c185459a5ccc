"""The same program as `rdcmh train`."""

from rdcmh_jax.cli.program import program

if __name__ == "__main__":
    program("train")
