"""The paper's data figures: ``python -m experiments.figures --out DIR``."""
