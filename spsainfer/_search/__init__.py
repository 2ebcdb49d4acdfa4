"""Where to probe and where to step: what `AdaptiveEstimator` does."""
