"""The choice of XLA's options."""

from lpa_jax import _compiler


def test_one_unknown_compiler_option_leaves_the_others(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    known = {"xla_backend_optimization_level": 1}
    assert _compiler.supported({"xla_cpu_no_such_option": True, **known}) == known
