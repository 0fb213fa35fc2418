"""Many runs of a model with chance in it, and their statistics."""
