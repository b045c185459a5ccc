"""The same program as `rdcmh train`."""

import sys

from rdcmh_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
