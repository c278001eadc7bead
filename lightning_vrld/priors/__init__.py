"""Denoisers: the score network, its stored form, and priors known in closed form."""
