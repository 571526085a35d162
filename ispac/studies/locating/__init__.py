"""Estimate positions, from simulated echoes or from the user's."""
