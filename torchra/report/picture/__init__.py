"""The picture of a run, and its parts."""
