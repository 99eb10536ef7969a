"""geoopt's stock Adam finds one pose and one set of boresights for all drops, under regularized zero forcing."""

import geoopt

import torchra
from torchra.model import Design, rates, rzf

batch = torchra.load_scenario({"random": {"drops": 32}}).batch()
start = Design.unmoved(batch)
# A drop axis of length 1 broadcasts.
design = Design(start.pose[:1], start.boresights[:1], start.beamformers, batch.array.max_steer)
optimizer = geoopt.optim.RiemannianAdam([design.pose, design.boresights], lr=0.05)

for step in range(201):
    optimizer.zero_grad()
    channel = design.channel(batch)
    wsr = batch.wsr(rates(channel, rzf(channel, batch.power, batch.noise), batch.noise)).mean()
    (-wsr).backward()
    optimizer.step()
    if step % 100 == 0:
        print(f"step {step}: {wsr:.2f} bit/s/Hz")
