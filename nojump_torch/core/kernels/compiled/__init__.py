"""The code that numba compiles. It works on raw memory, and knows nothing of torch.

Sizes, and whether numbers are real or complex, are settled at run time, so that each kernel is
compiled just once.
"""
