"""Running an oracle: workers, progress and interrupts."""
