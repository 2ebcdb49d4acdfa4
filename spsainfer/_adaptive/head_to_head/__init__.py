"""The search for problems whose observations are differences between two settings."""
