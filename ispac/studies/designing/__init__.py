"""Make, score and check designs."""
