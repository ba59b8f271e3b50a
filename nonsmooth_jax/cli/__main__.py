"""`python -m nonsmooth_jax.cli`."""

import sys

from nonsmooth_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
