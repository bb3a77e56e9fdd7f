"""Gradients of `nj.solve` in the hard cases, against autograd through Fock space.

python experiments/gradient_checks.py --out runs/gradients

For bosons and driven models, the error shown includes that of the reference: its cutoff or step.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.support.gradient_cases import GRADIENT_CASES, SOLVERS, TOLERANCES, gradient_errors


def measure():
    """The worst relative error of each case on each of its solvers, printed as it comes."""
    print(f"{'case':<32}" + "".join(f"{solver:>10}" for solver in SOLVERS))
    table = {}
    for name, (_, solvers) in GRADIENT_CASES.items():
        row = {solver: np.max([*gradient_errors(name, solver).values()]) for solver in solvers}
        cells = (f"{row[solver]:.1e}" if solver in row else "-" for solver in SOLVERS)
        print(f"{name:<32}" + "".join(f"{cell:>10}" for cell in cells), flush=True)
        table[name] = row
    return table


def plot(table):
    figure = Figure(figsize=(8, 8), layout="constrained")
    axes = figure.subplots()
    for solver, marker in zip(SOLVERS, "osx", strict=True):
        points = [(row[solver], y) for y, row in enumerate(table.values()) if solver in row]
        axes.semilogx(*zip(*points, strict=True), marker, label=solver)
    axes.axvline(TOLERANCES["exact"], color="C0", linestyle="--", label="limit, exact")
    axes.axvline(TOLERANCES["adjoint"], color="C1", linestyle="--", label="limit, torchdiffeq")
    axes.set_yticks(range(len(table)), list(table))
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.set_xlabel("relative error of the gradient, worst parameter")
    figure.legend(loc="outside upper center", ncols=5)
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("runs/gradients"), help="plot folder")
    folder = parser.parse_args().out
    folder.mkdir(parents=True, exist_ok=True)
    table = measure()
    plot(table).savefig(folder / "gradient_checks.png", dpi=130)
    if not all(row[solver] <= TOLERANCES[solver] for row in table.values() for solver in row):
        sys.exit("Some gradients miss their limit.")


if __name__ == "__main__":
    main()
