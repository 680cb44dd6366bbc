"""`python -m jaxhybrid`: the same as the `jaxhybrid` command."""

import sys

from jaxhybrid.bench._cli import main

if __name__ == "__main__":
    sys.exit(main())
