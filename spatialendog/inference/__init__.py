"""From estimates and arrays to more numbers: tests, robust sets, impacts, predictions, draws."""
