"""Adapters for other libraries. Each module imports its library, so `import torchddgp` loads none of them."""
