"""A GP's modules, their defaults and its rows, behind the small interface of `Model`."""
