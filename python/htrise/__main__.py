"""`python -m htrise` is the `htrise` command."""

import sys

from htrise._cli import main

if __name__ == "__main__":
    sys.exit(main())
