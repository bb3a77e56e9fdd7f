"""What a model hands to the layers above it: a `Problem`, with a linear or a Riccati equation."""
