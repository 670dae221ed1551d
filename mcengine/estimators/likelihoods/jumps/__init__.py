"""The likelihoods under Kou's and Merton's jumps."""
