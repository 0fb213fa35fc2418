"""Age-structured population models, solved as accurately as you ask."""
