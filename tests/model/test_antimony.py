"""What is Antimony's own. The rest is as for SBML, through which it is read."""

import pytest

from crnscape.errors import InputError
from crnscape.readers.load import load
from tests.model.writing import drift


def test_the_bundled_toggle():
    model = load("toggle")
    assert (model.species, model.warnings) == (("u", "v"), ())
    assert model.rates([2, 3]).tolist() == [0.4, 2, 0.7, 3]
    assert not any(jump.mass_action for jump in model.jumps)


def test_a_model_with_compartments_functions_and_rules(read):
    model = read(
        """/* A pump, with "quotes" and an arrow A --k--> B in a comment */
        function saturating(s, K)
          s/(K + s)
        end
        model *pump()
          compartment cell = 2, store = 0.5
          species C in cell, S in store, $outside in cell
          leak: $outside -> C; cell*(outside - C)   # both ways
          fill: C => S; top*saturating(C, K)
          S => C; S
          top := 2*base; base = 3; K = 1; outside = 4; C = 1; S = 0
        end
        pump is "Calcium // pump"
        """,
        {"base": 6},
    )
    assert (model.name, model.species, model.warnings) == ("Calcium // pump", ("C", "S"), ())
    assert drift(model, [3, 1]).tolist() == [(2 - 9 + 1) / 2, (9 - 1) / 0.5]


def test_submodels_are_written_out(read):
    text = "model part(X)\n => X; k\n X => ; X\n k = 2\nend\nmodel both()\n a: part(U)\n b: part(V)\n b.k = 5\nend"
    model = read(text)
    assert (model.species, drift(model, [1, 1]).tolist(), model.warnings) == (("U", "V"), [1, 4], ())


def test_names_that_antimony_itself_would_refuse(read):
    text = "J: E + I => lambda; κ*E*I\nlambda => id; gamma*lambda\nid => α; id\nα => E + I; α*S\n"
    model = read(text + "κ = 1; gamma = 3; S = 1; E = 1; I = 1; lambda = 0; id = 0; α = 0", {"κ": 2, "initial.α": 4})
    assert model.species == ("E", "I", "lambda", "id", "α")
    assert (model.rates([1, 2, 3, 4, 5]).tolist(), model.initial[-1]) == ([4, 9, 4, 5], 4)


def test_a_model_that_is_not_read_is_named(read):
    model = read("model old()\n => A; 1\nend\nmodel new()\n => B; 1 - 2*B^2\nend")
    assert (model.species, model.warnings) == (("B",), ("Only the model new is read, and not old.",))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("=> X; k\n\nk = 1,5", 3, "decimal comma"),
        ("/* two\nlines */\n=> X; 1\nX => ; (X", 4, "invalid Antimony"),
        ("=> X; 1\nloss: X => ; k*X", 2, "k has no finite value"),
        ("=> X; 1\nX => ; delay(X, 1)", 2, "a delay"),
        ("=> X; 1\nJ: X => ;", 2, "J has a missing rate law"),
        ("X = 1\nX' = -1 - X", 2, "X goes negative"),
        ("=> X; k\nk = 1\nat (time > 1): k = delay(X, 1)", 3, "--ignore-events"),
        ("J: => X; 1\nJ: X => ; X", 2, "two reactions called J"),
        ('=> X; 1\nimport "other.ant"', 2, "imports are not read"),
        ("=> X; 2 ± k", 1, "'±' has no meaning"),
        ("model m()\n => X; k\nend\nk = 1", None, "and not m"),
    ],
)
def test_bad_antimony_names_the_line_and_the_cause(read, text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read(text)
    assert caught.value.line == line
