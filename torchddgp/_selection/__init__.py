"""Points and no kernels: distances, selectors and neighbour search."""
