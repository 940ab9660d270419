"""The spatial-lag family."""
