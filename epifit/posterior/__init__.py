"""The draws of a fit, and the trajectories, estimates and thresholds that follow from them."""
