"""The sensing side of a design problem: a few rows on the main array, and the objective of their Gram matrix."""
