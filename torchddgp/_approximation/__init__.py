"""Landmarks, features, neighbour sets, the streamed sums and the loss, as functions of tensors."""
