"""All of `fit`: the score module, its data and its callbacks."""
