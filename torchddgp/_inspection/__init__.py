"""Looking into a model: its summary, and the numbers behind its plots."""
