"""What receivers of any role get, in plain NumPy."""

import numpy as np

from support import oracle


def channel_of(scenario, solution, drop):
    return oracle.channel(scenario, drop, solution.pose[drop], solution.boresights[drop], solution.positions[drop])


def received_powers(scenario, solution, drop):
    """(K, K) in W: [k, i] is stream i at receiver k."""
    return np.abs(channel_of(scenario, solution, drop) @ solution.beamformers[drop].numpy()) ** 2


def overheard_rates(scenario, solution, drop):
    powers = received_powers(scenario, solution, drop)
    return np.log2(1 + powers / (powers.sum(1, keepdims=True) - powers + scenario.noise))


def dbm(watts):
    return 10 * np.log10(watts) + 30
