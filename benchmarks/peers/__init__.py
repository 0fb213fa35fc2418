"""Other ways to solve the cases. Each module has a `NAME`, and `measure(case, cap)`."""
