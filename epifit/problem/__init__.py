"""What is to be fitted: a model, its data, its time-varying rates and its priors."""
