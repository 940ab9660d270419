"""New data for a prediction or an impact, matched to the fitted sample."""
