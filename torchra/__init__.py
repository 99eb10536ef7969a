"""Optimize the pose, boresights and beamformers of rotatable antenna arrays.

The public API is `__all__` here and in `manifolds`, `model`, `optim`, `io` and `two_user`. Other modules are internal.
In shapes, D counts the drops, K the users, M the elements, N the subcarriers and S the designs; see docs/model.md.
"""

import lazy_loader

from torchra import forks  # noqa: F401
from torchra.version import VERSION

__version__ = VERSION
# The names are those of __init__.pyi. They are imported late, so that `torchra --help` does not wait for torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
