"""How good a point and the optimum near it are: what `PooledTracker` concludes."""
