"""`python -m agepop` is the `agepop` command."""

import sys

from agepop.cli import main

if __name__ == "__main__":
    sys.exit(main())
