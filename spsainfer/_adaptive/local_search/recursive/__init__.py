"""The trust-region search on the recursive model, whose cost is linear in the parameters."""
