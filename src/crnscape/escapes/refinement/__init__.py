"""The second-order solve that gains an action's digits."""
