"""Training rows, and the processes that hold them."""
