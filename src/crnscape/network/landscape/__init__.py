"""The NEP on a grid: at each point, the least over the attractors of their NEP plus the action from them."""
