"""Checks that hold for any parts: on the results told, the path of x, and the pairing."""
