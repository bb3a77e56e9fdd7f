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
