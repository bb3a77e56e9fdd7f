"""Draw the paper's data figures, as PNG files and TensorBoard runs."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import nojump_torch as nj

from . import chain, dimers, qubits

FIGURES = {
    "qubit-dynamics": qubits.dynamics,
    "qubit-decay": qubits.decay,
    "qubit-incoherent": qubits.incoherent,
    "chain-waiting-time": chain.waiting_time,
    "chain-particle-number": chain.particle_number,
    "chain-occupations": chain.occupations,
    "dimers-waiting-times": dimers.waiting_times,
    "dimers-decay-rate": dimers.decay_rate,
}
STYLE = {"figure.constrained_layout.use": True, "axes.xmargin": 0, "legend.frameon": False}


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m experiments.figures", description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/figures"), metavar="DIR")
    parser.add_argument("--only", nargs="+", choices=FIGURES, default=FIGURES, metavar="NAME")
    options = parser.parse_args(arguments)
    for name in options.only:
        run = options.out / "tensorboard" / name
        for earlier in run.rglob("events.out.tfevents.*"):
            earlier.unlink()
        with plt.rc_context(STYLE), nj.TensorBoardLogger(run) as logger:
            figure = FIGURES[name](logger)
            logger.log_figure(f"paper/{name}", figure)
        figure.savefig(path := options.out / f"{name}.png", dpi=80)
        plt.close(figure)
        print(path)


if __name__ == "__main__":
    main()
