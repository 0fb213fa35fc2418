"""The `agepop` command."""

from agepop.cli.stopping import main

__all__ = ["main"]
