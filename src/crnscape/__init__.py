"""Steady states, escape paths, barriers and lifetimes of stochastic reaction networks."""
