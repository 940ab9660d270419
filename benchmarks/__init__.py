"""Times this package beside spreg and R's spatialreg: python -m benchmarks."""
