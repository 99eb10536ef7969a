"""Your own formulation: the least transmit power that gives every user a target SINR.

On the command line: cd examples; torchra solve --formulation own_formulation:LeastPower
"""

from dataclasses import dataclass

import torch

import torchra


@dataclass(frozen=True)
class LeastPower(torchra.Formulation):
    """By uplink-downlink duality, the best beams are the MMSE receivers of a virtual uplink. Powers are over P."""

    sinr_db: float = 5.0
    iterations: int = 10  # the most for one value; the final beamformers may take 50 times as many
    label = "Power saved (dB; below 0 if the target is missed)"

    def least_power(self, batch, channel, iterations):
        """Unit beams (D, M, K), their powers (D, K), and the total (D,), which is over 1 if the target is missed."""
        served, target = (batch.weights > 0).to(batch.weights), 10 ** (self.sinr_db / 10)
        h = channel * served[..., None] * (batch.power / batch.noise) ** 0.5
        gram, identity, uplink = h @ h.mH, torch.eye(h.shape[1], device=h.device), served / h.shape[1]
        for _ in range(iterations):
            beams = torch.nn.functional.normalize(h.mH @ torch.linalg.inv(identity + uplink[..., None] * gram), dim=1)
            gains = (h @ beams).abs().square()
            own = gains.diagonal(dim1=1, dim2=2) + 1e-12
            system = torch.diag_embed(own * (1 + 1 / target + 1e-10)) - gains  # system @ powers = 1 meets the target
            exact = torch.linalg.solve(system.mT, served)
            # Where these beams cannot meet the target within the limit, half a step at full power balances the SINRs.
            fits = (exact >= 0).all(-1, keepdim=True) & (exact.sum(-1, keepdim=True) <= 1)
            needed = torch.where(fits, exact, uplink + target * (served - (uplink[:, None] @ system)[:, 0]) / own)
            balanced = torch.nn.functional.normalize((needed * uplink).clamp_min(1e-30).sqrt(), p=1, dim=-1)
            previous, uplink = uplink, torch.where(fits, exact, balanced)
            if torch.allclose(uplink, previous, rtol=1e-4, atol=0):
                break
        return beams, torch.linalg.solve(system, served).abs(), needed.sum(-1)

    def value(self, batch, channel, design):
        return -10 * self.least_power(batch, channel, self.iterations)[2].log10()

    def beamformers(self, batch, channel, design):
        beams, powers, _ = self.least_power(batch, channel, 50 * self.iterations)
        return beams * (batch.power * powers / powers.sum(-1, keepdim=True).clamp_min(1)).sqrt()[:, None]

    def objective(self, batch, rates, design):
        """Every method is judged by this. A design that misses the target gets its weakest user's shortfall."""
        margin = torch.where(batch.weights > 0, (2**rates - 1) / 10 ** (self.sinr_db / 10), 1).amin(-1)
        used = design["beamformers"].abs().square().sum((1, 2)) / batch.power
        return 10 * torch.where(margin > 0.999, 1 / used, margin).clamp(1e-10, 1e20).log10()


if __name__ == "__main__":
    scenario = torchra.load_scenario({"random": {"drops": 8, "users": 4}, "radio": {"power_dbm": 30}})
    torchra.check(scenario, formulation=LeastPower())
    results = torchra.compare(scenario, "search", ["joint", "pose", "fixed"], formulation=LeastPower(), effort=0.5)
    print(results)
    print("Drops that miss the target:", {name: int((x.objective < 0).sum()) for name, x in results.solutions.items()})
