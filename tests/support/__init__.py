"""Data, weights, dense references and assertions that several test modules share."""
