"""Generate datasets, train on them, and evaluate the learned start."""
