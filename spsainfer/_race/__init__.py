"""Several searches at once: one for each choice, and one for each basin."""
