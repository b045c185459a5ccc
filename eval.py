"""The same program as `rdcmh eval`."""

from rdcmh_jax.cli.program import program

if __name__ == "__main__":
    program("eval")
