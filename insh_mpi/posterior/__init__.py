"""From simulated data to posteriors."""
