"""From the arguments of a solve to a plan, and from what a method returns to a rated solution."""
