"""Quick solves and listed drops."""

import torchra

QUICK = {
    "search": {"effort": 0.2},
    "ao": {
        "options": {
            "rounds": 3,
            "exact_rounds": 1,
            "pose_iterations": 4,
            "boresight_iterations": 4,
            "wmmse_iterations": 20,
        }
    },
    "adam": {"effort": 0.04},
}


def listed(*drops, **array):
    return torchra.load_scenario({"array": array, "drops": [{"users_m": users} for users in drops]})
