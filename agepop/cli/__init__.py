"""The `agepop` command."""

from agepop.cli.app import main

__all__ = ["main"]
