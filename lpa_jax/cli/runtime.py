"""How each command starts JAX. This module does not import it, since a bad file is refused before that."""

import os


def start_jax(devices: int | None = None, own_code: bool = False, alone: bool = True) -> None:
    """Start as `configure` does. A job of several processes gets no cache, unless its user names one."""
    use_one_blas_thread()
    from lpa_jax import configuration

    devices = devices or configuration.default_devices()
    if own_code:
        configuration.add_spare_threads(devices)
    configuration.start(devices, cache=alone, own_code=own_code)


def start_jax_on_the_cpu() -> None:
    """Start for a command whose work is small loops in float64, which suit no accelerator.

    Merely starting one would take three quarters of a GPU's memory, or lock other processes out of a TPU.
    """
    import jax

    from lpa_jax import _disk_cache, configuration

    configuration.start(None, cache=True, own_code=False)
    _disk_cache.store_everything()
    jax.config.update("jax_platforms", "cpu")


def use_one_blas_thread() -> None:
    """OpenBLAS's threads would only compete with XLA's. Call this before NumPy is loaded."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
