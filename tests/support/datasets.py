"""Synthetic data of ray tracers."""

from types import SimpleNamespace

import numpy as np

C = 299_792_458.0
MAST = np.array([3.0, -7.0, 12.0])
USERS = np.array([[61.3, 20.2, 1.5], [88.1, -41.7, 1.5], [45.9, 3.3, 17.0], [132.4, 58.6, 2.0], [70.7, -9.1, 1.2]])
INSITE, SIONNA, AODT = "Remcom Wireless Insite", "Sionna Ray Tracing", "Aerial Omniverse Digital Twin"


def rays(frequency=3.5e9, users=USERS, mast=MAST):
    """The line of sight and the floor's reflection, (users, 2), with angles and phases in degrees."""
    offset = np.stack([users, users * [1, 1, -1]], 1) - mast
    length = np.linalg.norm(offset, axis=-1)
    gain = [1, -1] * np.exp(-2j * np.pi * frequency * length / C) * C / (4 * np.pi * frequency * length)
    arrival = np.stack([mast, mast * [1, 1, -1]]) - users[:, None]
    return SimpleNamespace(
        offset=offset,
        length=length,
        power=20 * np.log10(np.abs(gain)),
        phase=np.angle(gain, deg=True),
        zenith=np.degrees(np.arccos(offset[..., 2] / length)),
        azimuth=np.degrees(np.arctan2(offset[..., 1], offset[..., 0])),
        arrival=arrival / length[..., None],
        arrival_zenith=np.degrees(np.arccos(arrival[..., 2] / length)),
        arrival_azimuth=np.degrees(np.arctan2(arrival[..., 1], arrival[..., 0])),
    )


def dataset(tracer=INSITE, frequency=3.5e9, users=USERS, mast=MAST, **changes):
    """The matrices in float32 and in DeepMIMO's own conventions. A change is a value, or a function of the old one."""
    ray = rays(frequency, users, mast)
    data = {"power": ray.power, "phase": ray.phase, "delay": ray.length / C, "aod_el": ray.zenith}
    data |= {"aod_az": ray.azimuth, "inter": [0, 1] + 0 * ray.length, "rx_pos": users, "tx_pos": mast[None]}
    data |= {"aoa_el": ray.arrival_zenith, "aoa_az": ray.arrival_azimuth}
    data |= {name: change(data[name]) if callable(change) else change for name, change in changes.items()}
    data = {name: np.array(values, np.float32) for name, values in data.items() if values is not None}
    return data | {"rt_params": {"frequency": frequency, "raytracer_name": tracer}}


WITHOUT_CARRIER = [[0, 180]] * len(USERS)
