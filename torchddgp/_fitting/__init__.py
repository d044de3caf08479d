"""What `fit` does to a `Model`."""
