"""The methods behind `torchra.solve`."""
