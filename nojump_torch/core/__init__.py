"""The numerical core: equations, steps and the driver. It knows no kind of model."""
