"""Matrices and no points: factorizations, the interpolative decomposition and low-rank operators."""
