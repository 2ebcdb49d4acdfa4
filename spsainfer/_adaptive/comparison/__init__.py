"""The comparison of the recommended point with a baseline, from matched pairs."""
