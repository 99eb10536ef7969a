"""Powers in watts and in dBm."""

import math


def watts(level_dbm: float) -> float:
    return 10 ** (level_dbm / 10 - 3)


def dbm(power: float) -> float:
    return 10 * math.log10(power) + 30
