"""From counts to parameters."""
