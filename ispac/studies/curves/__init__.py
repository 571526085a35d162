"""Sweeps, and the paper's figures."""
