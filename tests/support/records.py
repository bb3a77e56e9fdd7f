"""The density of click records by brute force."""

import torch

import nojump_torch as nj

from .oracle import trace


def record_log_density(oracle, rho, times, channels, duration):
    now, log_p = 0.0, 0.0
    for time, channel in zip(times.tolist(), channels.tolist(), strict=True):
        rho, change = oracle.propagate(rho, time - now)
        rho = oracle.jump(channel, rho)
        now, log_p, rho = time, log_p + change + trace(rho).log(), rho / trace(rho)
    return log_p + oracle.propagate(rho, float(duration) - now)[1]


def log_densities(oracle, rho, records):
    """One for each of some ClickRecords."""
    parts = zip(records.times, records.channels, records.duration, strict=True)
    return torch.stack([record_log_density(oracle, rho, *record) for record in parts])


def as_lindblad(case):
    """The case as a few-level model on its Fock space."""
    oracle = case.oracle()
    return nj.LindbladModel(oracle.H, oracle.jumps, case.channels()[3], rates=oracle.rates)


def rescale(oracle, rho, records, seed=0):
    """Two numbers for each click, all independent and uniform if the records are drawn rightly.

    The first is the probability of a wait at least as long, given the clicks before. The second
    lies at random within the channel's share of the click rate.
    """
    generator = torch.Generator().manual_seed(seed)
    exponents, modes = torch.linalg.eig(oracle.no_jump_matrix())
    inverse, survivals, shares = torch.linalg.inv(modes), [], []
    for times, channels in zip(records.times, records.channels, strict=True):
        state = rho
        for wait, k in zip(times.diff(prepend=times.new_zeros(1)), channels.tolist(), strict=True):
            state = (modes @ ((exponents * wait).exp() * (inverse @ state.flatten()))).view_as(rho)
            survivals.append(trace(state))
            rates = oracle.channel_rates(state)
            within = torch.rand((), dtype=torch.float64, generator=generator)
            shares.append((rates[:k].sum() + within * rates[k]) / rates.sum())
            state = oracle.jump(k, state) / rates[k]
    return torch.stack(survivals), torch.stack(shares)
