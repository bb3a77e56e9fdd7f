"""Replacements for what is wrong or slow in torch and torchdiffeq. Each file gives its reason."""
