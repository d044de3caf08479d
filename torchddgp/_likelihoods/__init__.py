"""How y follows from the latent function, when that is not by Gaussian noise."""
