"""The inverse problem: parameters at which the states have the barriers, lifetimes or places that are wanted."""
