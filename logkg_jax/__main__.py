"""`python -m logkg_jax`, which is the `logkg` command."""

import sys

from logkg_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
