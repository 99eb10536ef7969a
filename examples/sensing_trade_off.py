"""The trade-off between the users' sum rate and the power that a sensing target gets.

Steering each element keeps more of the rate than turning only the whole array.
"""

import torchra

scenario = torchra.load_scenario({"random": {"drops": 12, "users": 4, "targets": 1}, "radio": {"power_dbm": 20}})
results = torchra.sweep(scenario, {"require.target_dbm": [-55, -48, -44, -41, -40]}, schemes=["joint", "pose"])
print(results)
results.plot().savefig("sensing_trade_off.png")
