"""From numbers to something to read: summaries, comparison tables and plots."""
