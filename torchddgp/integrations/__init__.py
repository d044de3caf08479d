"""Adapters for other libraries. `import torchddgp` loads neither scikit-learn nor BoTorch."""
