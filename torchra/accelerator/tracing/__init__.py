"""Turning torch code into steps of kernels.

The code runs once, for one drop, on tensors that only record what is done to them. The record then runs on all rows,
and backwards for the gradient. So a formula is written once, in torch.
"""
