"""Numerical methods for batches of problems. They know nothing of radio."""
