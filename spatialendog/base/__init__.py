"""The model and results classes that every family shares."""
