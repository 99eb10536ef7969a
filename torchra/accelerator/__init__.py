"""The one place that decides which parts of a problem have a kernel, and that joins those kernels."""
