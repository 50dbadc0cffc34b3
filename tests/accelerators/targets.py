"""A TPU v5e and an H100 that are not there: their real compilers, and what those say of a program."""

import dataclasses
import functools
import os
import re
import socket
import time

# libtpu asks the cloud's metadata address when it loads, unless it is told not to. So that no version of it
# can, it is only ever loaded where there is no network.
if {name for _, name in socket.if_nameindex()} - {"lo"} or os.environ.get("TPU_SKIP_MDS_QUERY") != "1":
    raise RuntimeError("Run these with `make test-accelerators`, which turns the network off for them.")
os.environ.update(
    JAX_PLATFORMS="cpu",
    TPU_WORKER_HOSTNAMES="localhost",
    TPU_ACCELERATOR_TYPE="v5litepod-4",
    ALLOW_MULTIPLE_LIBTPU_LOAD="1",
    TPU_LOG_DIR="disabled",
)

import jax
from jax.experimental import topologies

# The public figures of an H100 SXM, as XLA's GpuTargetConfigProto.
H100 = """
gpu_device_info {
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448  shared_memory_per_core: 233472
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  memory_bandwidth: 3352320000000  l2_cache_size: 52428800  device_memory_size: 85000000000
  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA"
dnn_version_info { major: 9 }
device_description_str: "NVIDIA H100 80GB HBM3"
"""
OPTIONS = {"v5e": {}, "H100": {"xla_gpu_enable_triton_gemm": False}}  # there is no device to tune Triton on
MEMORY = {"v5e": 16 * 10**9, "H100": 80 * 10**9}


@functools.cache
def device(chip):
    if chip == "v5e":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    return topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1").devices[0]


def mesh(chip):
    return jax.sharding.Mesh([device(chip)], ("lanes",))


@dataclasses.dataclass
class Compiled:
    seconds: float
    """Of processor time, on all threads."""
    memory: int
    """Bytes of scratch space and results."""
    text: str


def finished(chip, lowered, options=None):
    start = time.process_time()
    program = lowered.compile(OPTIONS[chip] | (options or {}) or None)
    seconds, counted = time.process_time() - start, program.memory_analysis()
    return Compiled(seconds, counted.temp_size_in_bytes + counted.output_size_in_bytes, program.as_text())


def compile_for(chip, function, *shapes):
    """`function` on arguments of these `(shape, dtype)`."""
    sharding = jax.sharding.SingleDeviceSharding(device(chip))
    given = [jax.ShapeDtypeStruct(*shape, sharding=sharding) for shape in shapes]
    return finished(chip, jax.jit(function).lower(*given))


def computations(text):
    """The instructions of each computation in an HLO module."""
    found = re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL)
    return {name: body.splitlines() for name, body in found}


_FREE = {"parameter", "get-tuple-element", "tuple", "constant", "bitcast", "opt-barrier"}


def launches(bodies, name):
    """The instructions that start a kernel or a copy, in one pass through a computation and its calls."""
    found = []
    for line in bodies[name]:
        operation = re.search(r"[})\]] ([a-z][a-z-]*)\(", line)[1]
        if operation == "call":
            found += launches(bodies, re.search(r"to_apply=%([\w.-]+)", line)[1])
        elif operation not in _FREE and not operation.endswith("-done"):
            found.append(line)
    return found


def round_launches(text):
    """The launches for each round in a bandit's long stride of 32 rounds; `None` if there is no such loop.

    XLA runs a loop whose trip count it knows without evaluating its condition.
    """
    bodies = computations(text)
    loops = re.findall(r' while\(.*body=%([\w.-]+).*"known_trip_count":\{"n":"(32|8)"\}', text)
    rounds = [(name, int(trips)) for name, trips in loops if "lpa_jax.round" in "".join(bodies[name])]
    return max((len(launches(bodies, name)) * trips / 32 for name, trips in rounds), default=None)
