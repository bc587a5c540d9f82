"""No call from Python can make the kernel read or write outside an array. `.ci/run` repeats these under sanitizers."""

import ctypes
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import crnscape
from crnscape import kernel
from crnscape.escapes.verify import eom_defect
from crnscape.kernel import binding
from crnscape.model.system import System
from crnscape.model.tape import Op
from tests.support import ROOT, case

pytestmark = pytest.mark.filterwarnings("ignore::crnscape.errors.CrnscapeWarning")

SOURCES = {
    path.name: re.sub(r"/\*.*?\*/", "", path.read_text(encoding="utf-8"), flags=re.DOTALL)
    for path in Path(kernel.__file__).parent.glob("*.[ch]")
    if path.name != "binding.h"
}
EXPORTS = {name for text in SOURCES.values() for name in re.findall(r"\bEXPORT\([^,]+,\s*(\w+)", text)}
STRUCTS = {name for text in SOURCES.values() for name in re.findall(r"\bSTRUCT\((\w+)", text)}


def use_everything():
    """Small calls that between them reach every function of the kernel."""
    network, load = crnscape.heteroclinic_network, crnscape.load
    network(load("schlogl2"))
    System.of(load("schlogl2")).drift([1, 2])
    System.of(load("schlogl2")).sparse_jacobian([1, 2])
    crnscape.escape(load("selkov"), [48, 18], [68, 8]).delta  # noqa: B018
    network(load("toggle"), solver="search")
    network(load("toggle"))
    network(load("schlogl1"), volumes=[50], finite_size=True, simulate={"events": 1e5})
    network(load("schlogl1"), volumes=[700], finite_size={"method": "sampling", "events": 2e7, "replicates": 4})
    forced = load(case("time/day_and_night.ant"))
    for method in ("master_equation", "sampling"):
        crnscape.time_course(forced, until=1, volumes=[5], method=method)


def spoiled(array, is_const):
    """Each way in which an array can be unfit for the kernel, with what its refusal says."""
    flat = array.ravel()
    yield np.append(flat, np.zeros(1, flat.dtype)), "entries"
    yield flat.astype(np.int8 if flat.dtype.kind in "iu" else np.complex64), "array of"
    yield flat.astype(flat.dtype.newbyteorder()), "array of"
    if flat.size:
        yield flat[:-1], "entries"
        yield np.frombuffer(bytearray(1) + flat.tobytes(), flat.dtype, offset=1), "aligned"
        if not is_const:
            yield np.frombuffer(flat.tobytes(), flat.dtype), "writable"
    if flat.size > 1:
        yield np.repeat(flat, 2)[::2], "contiguous"


def refusals(call, variables, values):
    """Calls with each argument spoiled in turn. Gives the faults that were not refused for the right reason."""
    for k, (variable, value) in enumerate(zip(variables, values, strict=True)):
        faults = [(None, ""), (ctypes.addressof(ctypes.c_int()), "")] if variable.is_pointer else []
        if isinstance(value, np.ndarray):
            faults += spoiled(value, variable.is_const)
        for fault, reason in faults:
            try:
                call(*values[:k], fault, *values[k + 1 :])
                yield variable.name, reason
            except (TypeError, ValueError, AttributeError, IndexError) as error:
                is_in_a_length = any(re.search(rf"\b{variable.name}\b", other.length or "") for other in variables)
                if not (is_in_a_length or reason in str(error) and variable.name in str(error)):
                    yield variable.name, str(error)


def test_every_function_and_struct_refuses_every_unfit_array(monkeypatch):
    """The arguments are those of real calls, caught as the binding works out their lengths."""
    missed = {}

    def check_struct(value):
        if isinstance(value, binding.Struct):
            made, names = kernel.struct(value.c_name), [variable.name for variable in value.variables]
            if value.c_name not in missed and all(v.name in vars(value) for v in value.variables if v.is_pointer):
                fields = [getattr(value, name) for name in names]
                build = lambda *values: made(**dict(zip(names, values, strict=True)))  # noqa: E731
                missed[value.c_name] = list(refusals(build, value.variables, fields))
                for field in fields:
                    check_struct(field)
            missed.setdefault(value.c_name, [])  # the kernel made it

    def watch(name):
        call = kernel.function(name)
        cells = dict(zip(call.__code__.co_freevars, call.__closure__, strict=True))
        lengths_of = cells["lengths_of"].cell_contents

        def check_call(*arguments):
            if name not in missed:
                missed[name] = []
                missed[name] += refusals(call, cells["variables"].cell_contents, arguments)
                for argument in arguments:
                    check_struct(argument)
            return lengths_of(*arguments)

        monkeypatch.setattr(cells["lengths_of"], "cell_contents", check_call)

    for name in EXPORTS:
        watch(name)
    use_everything()
    assert missed == dict.fromkeys(EXPORTS | STRUCTS, [])


def test_there_is_no_other_way_in():
    modules = (path for folder in ("src", "benchmarks") for path in (ROOT / folder).rglob("*.py"))
    assert [path.name for path in modules if "kernel.lib" in path.read_text(encoding="utf-8")] == ["binding.py"]
    with pytest.raises(AttributeError, match="interpret_declaration"):
        kernel.function("interpret")


def test_one_extra_time_point_is_refused():
    model = crnscape.load("schlogl1")
    escape = crnscape.escape(model, [1], [2])
    t, x, p = np.append(escape.t, escape.t[-1] + 1), escape.q.copy(), escape.p.copy()
    costs, covered = np.empty((2, len(t) - 1))
    with pytest.raises(ValueError, match=f"`x` of path_defect must have {len(t)} entries"):
        kernel.function("path_defect")(
            System.of(model).compiled, len(t), t, x, p, 1e-12, 0, np.empty(0), costs, covered
        )
    with pytest.raises(ValueError, match="times"):
        eom_defect(model, replace(escape, t=t))


def test_a_struct_cannot_be_changed_so_that_its_lengths_are_wrong():
    matrix = kernel.sparse_rows(np.eye(2))
    for name, value in (("rows", 3), ("start", np.zeros(1, dtype=np.int32))):
        with pytest.raises(AttributeError, match="cannot be set"):
            setattr(matrix, name, value)
    net = System.of(crnscape.load("schlogl1")).compiled
    fields = {variable.name: getattr(net, variable.name) for variable in net.variables}
    with pytest.raises(ValueError, match="`basis` of Network must have 1 rows"):
        kernel.struct("Network")(**fields | {"basis": matrix})
    with pytest.raises(TypeError, match="no field columns"):
        kernel.struct("Sparse")(columns=2)


@pytest.mark.parametrize(
    ("table", "column", "value"),
    [("steps", 0, 99), ("steps", 1, 10**6), ("steps", 2, -1), ("gradient", 1, 1), ("hessian", 3, -1)],
)
def test_a_stored_tape_that_points_outside_itself_is_refused(table, column, value):
    model = crnscape.load("schlogl1")
    spoilt = getattr(model.laws, table).copy()
    spoilt[spoilt[:, 0] == Op.MULTIPLY if table == "steps" else 0, column] = value
    laws = replace(model.laws, **{table: spoilt})
    with pytest.raises(ValueError, match="does not exist"):
        System.of(replace(model, laws=laws)).drift([1.0])
    if table == "steps":
        with pytest.raises(ValueError, match="does not exist"):
            kernel.run_tape(laws.steps, model.tape_values, np.ones(1), laws.rates)


def test_a_count_too_large_for_c_is_refused():
    steps, wanted = np.zeros(3, dtype=np.int32), np.zeros(0, dtype=np.int32)
    with pytest.raises(OverflowError, match="`species` of run_tape"):
        kernel.function("run_tape")(1, steps, np.zeros(1), 0.0, 2**32 + 1, 0, np.zeros(0), 0, wanted, np.zeros(0))


def test_a_failed_allocation_is_a_memory_error_and_harms_no_other_call():
    """A matrix of this side has more bytes than any machine has addresses."""
    system = System.of(crnscape.load("schlogl2"))
    fields = {variable.name: getattr(system.compiled, variable.name) for variable in system.compiled.variables}
    huge, none = kernel.struct("Network")(**fields | {"d": 2**28}), np.zeros(0)
    x = np.linspace([1, 1], [2, 3], 2000)
    expected = system.drift(x)

    def fail_and_go_on(_):
        with pytest.raises(MemoryError, match="derivatives"):
            kernel.function("derivatives")(huge, 0, none, none, none, none)
        return np.array_equal(system.drift(x), expected)

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(fail_and_go_on, range(8)))
