"""QuTiP and dynamiqs on the full Hilbert space, for one member of a fermion workload."""

from collections.abc import Callable
from operator import mul

import numpy as np
import qutip

from .ode_peers import RTOL
from .workloads import Curves, Workload


def _operators(work: Workload):
    """H − (i/2) Σ Λ L†L, the missed jumps, the state, and the identity with each occupation."""
    L, h = work.sites, work.h[0]
    c = [qutip.fdestroy(L, j) for j in range(L)]
    H = sum(h[i, j] * c[i].dag() * c[j] for i, j in zip(*h.nonzero(), strict=True))
    rates, efficiencies = (np.concatenate(x, -1)[0] for x in (work.rates(), work.efficiencies()))
    operators = [*c, *(op.dag() for op in c)]
    jumps = list(zip(map(mul, np.sqrt(rates), operators), efficiencies, strict=True))
    H = H - 0.5j * sum(seen * jump.dag() * jump for jump, seen in jumps)
    missed = [np.sqrt(1 - seen) * jump for jump, seen in jumps]
    state = qutip.basis([2] * L, [int(n) for n in work.filling()]).proj()
    return H, missed, state, [qutip.qeye([2] * L), *(op.dag() * op for op in c)]


def _curves(work: Workload, expectations) -> Curves:
    p_no, *weighted = np.asarray(expectations).real
    return work.curves(np.log(p_no)[None], (np.array(weighted) / p_no).T[None])


def qutip_mesolve(work: Workload, method: str) -> Callable[[], Curves]:
    H, missed, state, observables = _operators(work)
    generator = qutip.liouvillian(None, missed) - 1j * (qutip.spre(H) - qutip.spost(H.dag()))
    generator = generator.to("CSR")
    # P_no falls far below 1, so the absolute tolerance must follow it.
    options = {"method": method, "rtol": RTOL, "atol": RTOL * 1e-5, "normalize_output": False}

    def run() -> Curves:
        result = qutip.mesolve(generator, state, work.times, e_ops=observables, options=options)
        return _curves(work, result.expect)

    return run


def dynamiqs_mesolve(work: Workload, method: str) -> Callable[[], Curves]:
    import dynamiqs as dq

    dq.set_precision("double")
    H, missed, state, observables = _operators(work)

    def sparse(operator):
        return dq.asqarray(operator.full(), layout=dq.dia)

    arguments = (sparse(H), [sparse(jump) for jump in missed], state.full(), work.times)
    settings = {
        "exp_ops": [sparse(operator) for operator in observables],
        "method": getattr(dq.method, method)(rtol=RTOL, atol=RTOL * 1e-5),
        "save_states": False,
        "progress_meter": False,
    }

    def run() -> Curves:
        return _curves(work, dq.mesolve(*arguments, **settings).expects)

    run()  # compiles
    return run
