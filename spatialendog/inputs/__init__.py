"""From a formula, a frame and weights to one validated, immutable sample."""
