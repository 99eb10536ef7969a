"""`torch.optim` optimizers in which each row of a batch has its own step size and stops on its own."""

from torchra.optim.frank_wolfe import FrankWolfe
from torchra.optim.lbfgs import RiemannianLBFGS
from torchra.optim.trust_region import TrustRegion
from torchra.optim.wmmse import WMMSE

__all__ = ["WMMSE", "FrankWolfe", "RiemannianLBFGS", "TrustRegion"]
