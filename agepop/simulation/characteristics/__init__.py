"""Run a model on the kernels that follow characteristics."""
