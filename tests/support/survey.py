"""Random models whose rates span twelve orders, and their long-time limits by mpmath.

Fermions and few-level models are solved as master equations, and bosons by the eigenvectors of
their Riccati equation. No formula here is shared with the package.
"""

import itertools
import warnings
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import mpmath
import numpy as np

import nojump_torch as nj

from .fock import FockSpace

KINDS = (
    "LindbladModel",
    "FermionNumberConserving",
    "FermionMajorana",
    "BosonNumberConserving",
    "BosonQuadrature",
)
FUNCTIONS = ("decay_rate", "first_click", "steady_state", "no_jump_steady_state")
VERDICTS = ("right", "warned", "false alarm", "silently wrong")
ORDERS, DIGITS = 12, 70
# A result is right to this relative error in every number, or to the absolute one beside it.
TOLERANCE, FLOORS = 1e-6, {"probabilities": 1e-8, "others": 1e-30}
# A problem is well-conditioned if it stays right when its inputs change by this relative amount.
NUDGE = 1e-13
ZERO = 1e-45

precise = np.vectorize(lambda x: mpmath.mpc(complex(x)), otypes=[object])


@dataclass(frozen=True)
class Draw:
    """`jumps` holds operators for a few-level model, and else (is it a gain, site)."""

    kind: str
    h: np.ndarray
    pairing: np.ndarray
    jumps: list
    rates: np.ndarray
    efficiencies: np.ndarray
    start: np.ndarray

    def model_and_state(self):
        if self.kind == "LindbladModel":
            model = nj.LindbladModel(self.h, self.jumps, self.efficiencies, rates=self.rates)
            return model, self.start
        channels = zip(self.jumps, self.rates, self.efficiencies, strict=True)
        jumps = [
            (nj.Gain if gain else nj.Loss)(rate, sites=[site], efficiency=efficiency)
            for (gain, site), rate, efficiency in channels
        ]
        pairing = {"pairing": self.pairing} if self.pairing.any() else {}
        model = getattr(nj, self.kind)(self.h, jumps, **pairing)
        return model, model.product_state(self.start)

    def nudged(self):
        noise = np.random.default_rng(0).uniform(-NUDGE, NUDGE, (2, *self.h.shape))
        h, pairing = np.stack([self.h, self.pairing]) * (1 + noise + noise.transpose(0, 2, 1))
        rates = self.rates * (1 + NUDGE * np.cos(np.arange(len(self.rates))))
        return replace(self, h=h, pairing=pairing, rates=rates)


def draw(kind, seed):
    """Half of the couplings are near 1. The rest, and all rates, are uniform in their logarithm."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    size = rng.integers(2, 5 if kind == "LindbladModel" else 4 if kind == KINDS[1] else 3)

    def spread(*shape):
        return 10 ** rng.uniform(-ORDERS, 0, shape)

    def couplings():
        sizes = np.where(rng.random((size, size)) < 0.5, 1, spread(size, size) ** 0.5)
        return np.triu(rng.normal(size=(size, size, 2)) @ [1, 1j] * sizes, 1)

    h, pairing = couplings(), couplings() * (kind in ("FermionMajorana", "BosonQuadrature"))
    h = h + h.conj().T + np.diag(rng.normal(size=size))
    count = rng.integers(2, 5)
    rates, start = spread(count), rng.integers(0, 2, size).astype(float)
    efficiencies = np.where(rng.random(count) < 0.4, 1, rng.uniform(0.1, 0.9, count))
    jumps = [(k % 2 == 1, int(rng.integers(size))) for k in range(count)]
    if kind == "LindbladModel":
        one = np.eye(size)
        jumps = [np.outer(*one[rng.choice(size, 2, replace=False)]) for _ in range(count)]
        start = one[rng.integers(size)]
    elif kind.startswith("Boson"):
        # A positive Hamiltonian, and each gain below a loss on its site, keep most models stable.
        h, pairing = h + 6 * np.eye(size), (pairing + pairing.T) / 2
        for k in range(1, count, 2):
            jumps[k] = (True, jumps[k - 1][1])
            rates[k - 1 : k + 1] = max(rates[k - 1 : k + 1]), min(rates[k - 1 : k + 1]) / 2
    else:
        pairing = pairing - pairing.T
    return Draw(kind, h, pairing, jumps, rates, efficiencies, start)


def references(case):
    """Each function's numbers, or None where there is no steady state."""
    with mpmath.workdps(DIGITS):
        found = _bosons(case) if case.kind.startswith("Boson") else _master_equation(case)
    return {name: x if x is None else np.array(x, complex).real for name, x in found.items()}


def _master_equation(case):
    H, operators, counted, first = _many_body(case)
    one = np.eye(len(H))
    generator, clicks = -1j * (np.kron(H, one) - np.kron(one, H.T)), []
    for L, rate, efficiency in zip(operators, precise(case.rates), case.efficiencies, strict=True):
        # All operators are real.
        jump, damping = np.kron(L, L), np.kron(L.T @ L, one) + np.kron(one, L.T @ L)
        generator = generator + (jump - damping / 2) * rate
        clicks.append(jump * (rate * efficiency))

    def restricted(matrix, start):
        links, kept = matrix != 0, start != 0
        for _ in start:
            kept = kept | links[:, kept].any(1)
        return matrix[kept][:, kept], kept

    def limit(matrix, start):
        """The slowest rate that the state overlaps, and the occupations if that mode is alone."""
        matrix, kept = restricted(matrix, start)
        values, vectors = _eig(matrix)
        parts = vectors * (_inverse(vectors) @ start[kept])
        present = [k for k in range(len(values)) if max(abs(parts[:, k])) > ZERO]
        top = max(values[k].real for k in present)
        slowest = [k for k in present if top - values[k].real < ZERO]
        state = parts[:, slowest].sum(1)
        if any(abs(values[k].imag) > ZERO for k in slowest):
            return -top, None
        return -top, counted[:, kept] @ state / (one.ravel()[kept] @ state)

    start, no_jump = np.diag(one[first]).ravel(), generator - sum(clicks)
    rate, conditional = limit(no_jump, start)
    found = {"decay_rate": [rate], "no_jump_steady_state": conditional}

    matrix, kept = restricted(generator, one.ravel())
    matrix[0] = one.ravel()[kept]
    found["steady_state"] = counted[:, kept] @ _inverse(matrix)[:, 0]

    matrix, kept = restricted(no_jump, start)
    resolvent, forms = _inverse(-matrix), [(one.ravel() @ click)[kept] for click in clicks]
    stay = resolvent @ start[kept]
    mean, square = one.ravel()[kept] @ stay, 2 * one.ravel()[kept] @ resolvent @ stay
    return found | {"first_click": [mean, square - mean**2, *(forms @ stay)]}


def _many_body(case):
    """H, the jump operators, the rows that give the occupations, and the initial basis state."""
    if case.kind == "LindbladModel":
        rows = np.array([np.diag(level).ravel() for level in np.eye(len(case.h))])
        return precise(case.h), case.jumps, rows, case.start.argmax()
    space, h, G = FockSpace(len(case.h)), precise(case.h), precise(case.pairing)
    c, H = space.c.real.numpy(), 0
    for i, j in itertools.product(range(len(h)), repeat=2):
        pair = c[i].T @ c[j].T / 2
        H = H + c[i].T @ c[j] * h[i, j] + pair * G[i, j] + pair.T * G[i, j].conjugate()
    operators = [c[site].T if gain else c[site] for gain, site in case.jumps]
    rows = np.array([(x.T @ x).ravel() for x in c])
    return H, operators, rows, space.index[tuple(case.start.astype(int))]


def _bosons(case):
    """N = <Ψ† Ψ> in normal order, with Ψ = (a, a†), obeys dN/dt = A N + N A† + Q − N R N."""
    size, h, G = len(case.h), precise(case.h), precise(case.pairing)

    def limit(efficiencies):
        damping, pump, watched = precise(np.zeros((3, size)))
        offset = 0
        for (gain, site), rate, seen in zip(
            case.jumps, precise(case.rates), efficiencies, strict=True
        ):
            damping[site] += rate * (2 * mpmath.mpf(seen) - 1) if gain else rate
            pump[site] += gain * rate * (1 - mpmath.mpf(seen))
            watched[site] += rate * seen
            offset += gain * rate * seen
        damping, pump, R = (np.diag(np.tile(x, 2)) for x in (damping, pump, watched))
        A = -1j * np.block([[h, G], [-G.conj(), -h.conj()]]) - damping / 2
        Q = pump - 1j * np.block([[0 * G, G], [-G.conj(), 0 * G]])
        values, vectors = _eig(np.block([[A, Q], [R, -A.conj().T]]))
        growing = np.argsort([-float(value.real) for value in values])[: 2 * size]
        U, V = np.split(vectors[:, growing], 2)
        if not any(efficiencies) and max(value.real for value in _eig(A)[0]) > 0:
            return None, None
        occupations = (U @ _inverse(V)).diagonal()[:size]
        return [offset + watched @ occupations], occupations

    rate, conditional = limit(case.efficiencies)
    steady = limit(0 * case.efficiencies)[1]
    return {"decay_rate": rate, "no_jump_steady_state": conditional, "steady_state": steady}


def _eig(matrix):
    values, vectors = mpmath.eig(mpmath.matrix(matrix.tolist()))
    return values, np.array(vectors.tolist())


def _inverse(matrix):
    return np.array(mpmath.inverse(mpmath.matrix(matrix.tolist())).tolist())


def compute(case, function):
    """The package's numbers in the order of `references`, and whether it warned."""
    model, state = case.model_and_state()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", nj.AccuracyWarning)
        try:
            call = partial(getattr(nj, function), model)
            found = call() if function == "steady_state" else call(state)
        except nj.NoSteadyStateError:
            return None, False
    if function == "first_click":
        found = [found.mean_time, found.variance, *found.probabilities]
    elif function != "decay_rate":
        found = found.diagonal().real if model.few_level else found.occupations
    numbers = np.array([found.item()] if function == "decay_rate" else [x.item() for x in found])
    return numbers, any(issubclass(x.category, nj.AccuracyWarning) for x in caught)


def agree(found, expected, function):
    if found is None or expected is None:
        return found is expected
    floors = np.full(len(expected), FLOORS["others"])
    if function == "first_click":
        floors[2:] = FLOORS["probabilities"]
    return bool((abs(found - expected) <= TOLERANCE * abs(expected) + floors).all())


def verdicts(case):
    """One of `VERDICTS` for each function that has a reference."""
    found = {}
    for function, expected in references(case).items():
        numbers, warned = compute(case, function)
        if warned:
            is_stable = agree(references(case.nudged())[function], expected, function)
            found[function] = "false alarm" if is_stable else "warned"
        else:
            found[function] = "right" if agree(numbers, expected, function) else "silently wrong"
    return found


def survey(seeds, report=print):
    """The counts by (function, verdict). Each result that is not right is reported."""
    counts = Counter()
    for seed, kind in itertools.product(seeds, KINDS):
        for function, verdict in verdicts(draw(kind, seed)).items():
            counts[function, verdict] += 1
            if verdict != "right":
                report(f"{kind}, seed {seed}, {function}: {verdict}")
    return counts
