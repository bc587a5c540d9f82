"""Past a limit there is a refusal that says so, and just within it a model."""

import pytest

from crnscape.errors import InputError
from crnscape.readers import limits
from tests.model.writing import drift, sbml


def nested(pattern, depth, inner="X"):
    for _ in range(depth):
        inner = pattern.format(inner)
    return inner


def with_mathml(content):
    return sbml("-> X; X").replace("<ci> X </ci>", content)


def doubling(body, count):
    functions = {"f0": "lambda(x, 1 + x)"} | {f"f{k + 1}": f"lambda(x, {body.format(f'f{k}')})" for k in range(count)}
    return sbml(f"-> X; f{count}(X)", functions=functions)


def submodels(count):
    models = [f"model m{k + 1}()\n a: m{k}()\n b: m{k}()\nend" for k in range(count)]
    return "\n".join(["model m0()\n => X; 1\nend", *models])


TOO_MUCH = {
    "file": (lambda: b"<" + b" " * limits.FILE_BYTES, "20 MB"),
    "text": (lambda: "\n" * limits.TEXT_CHARACTERS + "X --1--> 0", "characters"),
    "species": (lambda: "\n".join(f"X{k} --1--> 0" for k in range(limits.SPECIES + 1)), "2,000 species"),
    "reactions": (lambda: "X --1--> 0\n" * (limits.REACTIONS + 1), "20,000 reactions"),
    "derivatives": (lambda: ("+".join(f"X{k}" for k in range(90)) + " --1--> 0\n") * 20, "second derivatives"),
    "names for names": (lambda: "X --k0--> 0\n" + "".join(f"k{k} = k{k + 1}\n" for k in range(200)), "names away"),
    "pools": (lambda: sbml("-> X; " + "*".join(f"(1 - X/{k})" for k in range(1, 300))), "Total - X"),
    "species in SBML": (
        lambda: sbml("-> X; 1", species={f"X{k}": {} for k in range(limits.SPECIES + 1)}),
        "2,000 species",
    ),
    "XML nesting": (lambda: with_mathml("<apply><exp/>" * 50_000 + "<cn>1</cn>" + "</apply>" * 50_000), "nested"),
    "formula nesting": (lambda: sbml(f"-> X; {nested('exp({})', 150)}"), "nested"),
    "a long sum": (lambda: with_mathml("<apply><plus/>" + "<ci>X</ci>" * 100_000 + "</apply>"), "terms"),
    "calls that double": (lambda: doubling("{0}(x) + {0}(x)", 30), "terms"),
    "depth that doubles": (lambda: doubling("{0}(exp({0}(x)))", 30), "nested"),
    "arguments that double": (lambda: doubling("{0}(x + exp(x))", 25), "terms"),
    "recursion": (lambda: sbml("-> X; f(X)", functions={"f": "lambda(x, f(x))"}), "nested"),
    "a tower of powers": (lambda: sbml("-> X; 9^9^9^9"), "infinite"),
    "powers of powers": (lambda: sbml(f"-> X; {nested('({})^9999', 9, '2*X')}"), "infinite"),
    "entities": (lambda: '<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml>&b;</sbml>', "entity"),
    "an outside DTD": (lambda: '<!DOCTYPE sbml SYSTEM "other.dtd"><sbml/>', "another file"),
}


@pytest.mark.parametrize("case", TOO_MUCH)
def test_past_a_limit(read, case):
    content, cause = TOO_MUCH[case]
    with pytest.raises(InputError, match=cause):
        read(content())


def test_a_crash_of_the_antimony_parser_is_a_refusal(read, monkeypatch):
    monkeypatch.setattr("crnscape.readers.antimony.translation._CHILD", "import os; os.kill(os.getpid(), 9)")
    with pytest.raises(InputError, match="parser crashed"):
        read("=> X; 1")


@pytest.mark.slow
def test_submodels_that_double_are_cut_off(read):
    with pytest.raises(InputError, match="limit of 10 s"):
        read(submodels(40))


def test_a_long_sum_and_a_deep_formula_within_the_limits(read):
    assert drift(read(with_mathml("<apply><plus/>" + "<ci>X</ci>" * 5000 + "</apply>")), [2]).tolist() == [10_000]
    golden = read(sbml(f"-> X; {nested('1/(1 + {})', 30)}"))
    assert drift(golden, [1])[0] == pytest.approx((5**0.5 - 1) / 2, rel=1e-11)


def test_a_product_of_many_differences_is_split_without_blowing_up(read):
    model = read(sbml("-> X; " + "*".join(f"(1 - X/{k})" for k in range(1, 21))))
    assert len(model.jumps) == 2
    assert drift(model, [21])[0] == pytest.approx(1, rel=1e-3)  # the terms are 1e11 times their difference


def test_the_largest_network(read):
    ring = [f"X{k} --1--> X{(k + 1) % limits.SPECIES}\ninitial X{k} = 1" for k in range(limits.SPECIES)]
    model = read("\n".join(ring))
    assert not drift(model, model.initial).any()
