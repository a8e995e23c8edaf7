"""Continuous-time Markov chains that are given as reactions: epidemics, or a cell's molecules."""
