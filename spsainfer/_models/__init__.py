"""Kept observations at any points, and the local models fitted to them."""
