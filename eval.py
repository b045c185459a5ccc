"""The same program as `rdcmh eval`."""

import sys

from rdcmh_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["eval", *sys.argv[1:]]))
