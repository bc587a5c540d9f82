"""A path as polynomials on elements, and Newton's method on one such mesh."""
