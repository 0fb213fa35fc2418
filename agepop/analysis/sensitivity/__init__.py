"""The derivatives of a run by its parameters."""
