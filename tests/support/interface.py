"""What is public."""

MODULES = ("torchra", "torchra.io", "torchra.manifolds", "torchra.model", "torchra.optim", "torchra.two_user")
# Users get these from functions, so their constructors are internal.
RETURNED = ("Batch", "Problem", "Progress", "Results", "Run", "Scenario", "Solution")
