"""Results over all draws: bifurcation diagrams, vaccination curves, elasticities and text."""
