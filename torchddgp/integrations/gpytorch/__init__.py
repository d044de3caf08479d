"""Entry points for a user's own `ExactGP`. Their public names are in `torchddgp` itself."""
