"""A replay with more users than layers, which counts the bits that arrive."""
