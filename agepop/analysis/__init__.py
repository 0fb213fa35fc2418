"""What a model does in the long run: growth, equilibria, bifurcations and cycles."""
