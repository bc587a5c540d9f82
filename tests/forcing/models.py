"""Forced models as Antimony text, each beside its rates for the master equation."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import crnscape

WAVES = {
    "sine": ("sin(2*pi*time/T)", lambda phase: np.sin(2 * np.pi * phase)),
    "square": ("piecewise(1, time/T - floor(time/T) < day, -1)", lambda phase: 1 if phase % 1 < 0.5 else -1),
}
GENE = "make: => X; a0*(1 + eps*WAVE) + 1.6*X^4/(1 + X^4)\nlose: X => ; X\na0 = 0.25; X = 0.3"
SIS = "infect: S => I; beta*(1 + eps*WAVE)*S*I\nrecover: I => S; I\nbeta = 2; S = 0.5; I = 0.5"


@cache
def loaded(text, suffix=".ant"):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / f"model{suffix}").write_text(text + "\n")
        return crnscape.load(path)


def forced(text, wave, period, amplitude):
    return loaded(f"{text.replace('WAVE', WAVES[wave][0])}\nT = {period}; eps = {amplitude}; day = 0.5")


def hill(x):
    return 1.6 * x**4 / (1 + x**4)
