"""The numerical core: equations, steps and the driver. It knows tensors, and no physics."""
