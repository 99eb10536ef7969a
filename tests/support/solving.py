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


def backward_steps(result):
    """The names of all functions that `result.backward` would run, as one text."""
    found, waiting = set(), [result.grad_fn]
    while waiting:
        if (step := waiting.pop()) is not None and step not in found:
            found.add(step)
            waiting += [earlier for earlier, _ in step.next_functions]
    return " ".join(step.name() for step in found)
