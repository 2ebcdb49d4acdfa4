"""The trust-region search on a polynomial response surface, which serves few parameters."""
