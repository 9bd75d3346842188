"""Whatever breaks the compiled loop, the user gets one warning and the results of lax.scan."""

import ctypes
import json
import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import llvmlite.binding as llvm
import numpy as np
import pytest
from jax import lax

from estimation import native
from estimation.native import api, handler, health, lowering, runtime, symbols

XS = np.array([0.5, -1.0, 2.0])
# XLA keeps the handlers of each test, so their code must stay too.
KEPT_ALIVE = {}


@pytest.fixture
def first_use(monkeypatch):
    """The state of a process that has compiled nothing yet."""
    for name, value in dict(_tested=False, _warned=False, _failure="").items():
        monkeypatch.setattr(health, name, value)
    monkeypatch.setattr(runtime, "_engines", {})
    monkeypatch.setattr(runtime, "_offered", KEPT_ALIVE.setdefault(len(KEPT_ALIVE), []))
    monkeypatch.setattr(runtime, "PREFIX", f"{runtime.PREFIX}{len(KEPT_ALIVE)}_")
    monkeypatch.setattr(runtime, "_cache_folder", None)
    lowering._compile.cache_clear()
    yield
    lowering._compile.cache_clear()


def total(scan, xs):
    return scan(lambda c, x: (c / 2 + jnp.arctan(x), None), 0.0, xs)[0]


def warnings_of_use():
    """Use the loop in each way, check the results, and give the warnings' messages."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value, slopes = jax.jit(jax.value_and_grad(lambda xs: total(native.scan, xs)))(XS)
        (direct,) = native.Direct(lambda xs: [total(native.scan, xs)], XS)(XS)
    weights = np.array([0.25, 0.5, 1])
    np.testing.assert_allclose([value, direct], weights @ np.arctan(XS))
    np.testing.assert_allclose(slopes, weights / (1 + XS**2))
    return [str(warning.message) for warning in caught]


def the_route():
    (route,) = native.explain(lambda xs: total(native.scan, xs), XS)
    return route


def broken(*args, **kwargs):
    raise OSError("broken on purpose")


def without(missing):
    address = symbols.address
    return lambda name: address(f"no_{name}" if name == missing else name)


FAULTS = {
    "code generation": (runtime, "_machine_code", broken, "broken on purpose"),
    "no processor": (runtime, "processor", broken, "broken on purpose"),
    "registration": (jax.ffi, "register_ffi_target", broken, "broken on purpose"),
    "lost registration": (jax.ffi, "register_ffi_target", lambda *a, **k: None, "native_loop_"),
    "newer minor version": (handler, "FFI_VERSION", (0, 999), "version"),
    "other major version": (handler, "FFI_VERSION", (7, 0), "major version"),
    "short frame": (handler, "FRAME_BYTES", 4096, "call frame"),
    "moved lists": (handler, "LIST_BYTES", 48, "call frame"),
    "no threads": (symbols, "address", without("pthread_create"), "no_pthread_create"),
    "no atan": (symbols, "address", without("atan"), "no_atan"),
    "moved rule": (jax.interpreters.ad, "is_undefined_primal", broken, "broken on purpose"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_of_the_system(first_use, monkeypatch, fault):
    *target, cause = FAULTS[fault]
    monkeypatch.setattr(*target)
    (message,) = warnings_of_use()
    assert cause in message
    assert not api.is_allowed()
    assert not the_route().compiled
    assert cause in the_route().reason


def test_a_healthy_system_is_quiet(first_use):
    assert warnings_of_use() == []
    assert the_route().compiled


def test_a_kernel_that_computes_wrongly_fails_the_self_test(first_use, monkeypatch):
    compile_text = runtime._machine_code
    monkeypatch.setattr(
        runtime,
        "_machine_code",
        lambda text, *rest: compile_text(text.replace("fmul", "fadd"), *rest),
    )
    (message,) = warnings_of_use()
    assert "a test loop gave" in message


def test_a_direct_call_that_cannot_be_linked(first_use, monkeypatch):
    monkeypatch.setattr(symbols, "address", without("atan"))
    with pytest.warns(RuntimeWarning, match="no_atan"):
        direct = native.Direct(lambda x: [jnp.arctan(x)], XS)
    np.testing.assert_allclose(direct(XS)[0], np.arctan(XS))


def test_a_stored_kernel_that_cannot_be_linked(first_use, monkeypatch, tmp_path):
    assert api.is_allowed()
    native.set_cache_folder(tmp_path)
    assert warnings_of_use() == []
    monkeypatch.setattr(runtime, "_engines", {})
    lowering._compile.cache_clear()
    monkeypatch.setattr(symbols, "address", without("pthread_join"))
    stored = [path.name for path in tmp_path.iterdir()]
    assert stored
    assert not any(map(runtime.register_stored, stored))
    (message,) = warnings_of_use()
    assert "no_pthread_join" in message


def test_a_new_parameter_is_not_ignored(first_use, monkeypatch):
    """A JAX whose `atan` can give degrees."""
    atan = jax.extend.core.Primitive("atan")
    atan.def_abstract_eval(lambda x, degrees: x)
    in_degrees = jax.interpreters.mlir.lower_fun(lambda x, degrees: jnp.degrees(lax.atan(x)), False)
    jax.interpreters.mlir.register_lowering(atan, in_degrees)

    def angles(xs):
        return native.scan(lambda _, x: (None, atan.bind(x, degrees=True)), None, xs)[1]

    with pytest.warns(RuntimeWarning, match="'atan' has the unknown parameter 'degrees'") as caught:
        for xs in (XS, XS[:2]):
            np.testing.assert_allclose(angles(xs), np.degrees(np.arctan(xs)))
    assert len(caught) == 1
    assert "degrees" in native.explain(angles, XS)[0].reason
    assert the_route().compiled


def test_a_mistake_in_a_step_is_not_blamed_on_the_loop(first_use):
    def doubling(x):
        def step(c, _):
            return jax.pure_callback(lambda v: 2 * v, c, c), None

        return native.scan(step, x, length=2)[0]

    with pytest.raises(ValueError, match="callbacks do not support JVP"):
        jax.grad(doubling)(1.0)
    assert api.is_allowed()


def test_the_environment_turns_it_off(first_use, monkeypatch):
    monkeypatch.setenv("ESTIMATION_NATIVE", "0")
    monkeypatch.setattr(runtime, "_llvm", broken)
    assert warnings_of_use() == []
    assert not api.is_allowed()
    assert str(the_route()) == "lax.scan, 3 steps: ESTIMATION_NATIVE is 0"


PROGRAM = """
import json, sys, warnings
import jax, numpy as np
{sabotage}
import estimation as est

class Walk(est.Model):
    def initial(self):
        return 0.0, est.Gaussian(1.0)
    def transition(self, x, u, dt):
        return x, est.Gaussian(1.0)
    def observe(self, x, u):
        return dict(y=(x, est.Gaussian(1.0)))

with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    mean = est.filter(Walk(), est.Data(np.arange(2), dict(y=np.array([2.0, 6.0])))).mean
print(json.dumps([mean.tolist(), [str(warning.message) for warning in caught]]))
"""
AT_IMPORT = {
    "llvmlite": "sys.modules['llvmlite'] = None",
    "jaxprs_in_params": "import jax.extend.core; del jax.extend.core.jaxprs_in_params",
    # No backend exists yet, so XLA would only queue the handler.
    "version": "from estimation.native import handler; handler.FFI_VERSION = (0, 999)",
}


@pytest.mark.parametrize("cause", AT_IMPORT)
def test_a_fault_in_a_new_process(cause, tmp_path):
    program = PROGRAM.format(sabotage=AT_IMPORT[cause])
    environment = os.environ | {"ESTIMATION_CACHE": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, env=environment)
    assert done.returncode == 0, done.stderr.decode()
    mean, (message,) = json.loads(done.stdout)
    np.testing.assert_allclose(mean, [1, 4], rtol=1e-6)
    assert cause in message


def test_the_handler_reads_nothing_of_a_frame_that_is_too_short(first_use):
    assert api.is_allowed()
    address = runtime._offered[0].get_function_address("handler")
    frame = np.full(32, 0xDEAD, np.uint64)
    frame[0] = 64
    ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(address)(frame.ctypes.data)
    with pytest.raises(RuntimeError, match="call frame"):
        runtime.check_calls()


CALLS = """
declare double @llvm.sin.f64(double)
declare double @llvm.cos.f64(double)
declare void @consume(ptr, double, double)
define void @run(double %x) {
  %large = alloca [100000 x i8]
  %sine = call double @llvm.sin.f64(double %x)
  %cosine = call double @llvm.cos.f64(double %x)
  call void @consume(ptr %large, double %sine, double %cosine)
  ret void
}
"""


@pytest.mark.parametrize(
    ("system", "inserted"),
    [
        ("unknown-linux-gnu", {"sincos"}),
        ("apple-macosx13", {"__sincos_stret"}),
        ("pc-windows-msvc-elf", {"sin", "cos", "__chkstk"}),
    ],
)
def test_calls_that_llvm_adds_are_found_in_each_systems_code(system, inserted):
    triple = f"{runtime._llvm().get_process_triple().split('-')[0]}-{system}"
    module = llvm.parse_assembly(CALLS)
    module.triple = triple
    code = llvm.Target.from_triple(triple).create_target_machine(jit=True).emit_object(module)
    assert symbols.undefined(code) == {"consume", *inserted}
