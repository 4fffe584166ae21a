"""What was observed: checked, and reduced to what the likelihoods need."""
