"""The Gaussian process: a low-rank prior whose residual is corrected from nearest neighbours."""
