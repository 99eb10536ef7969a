"""TensorBoard curves, plots and tables."""
