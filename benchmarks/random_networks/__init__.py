"""Seeded random networks, and their exact times from a master equation that shares no code with crnscape."""
