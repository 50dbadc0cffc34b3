import os
from typing import Any

Options = Any


def suited_to(lanes):
    m = os.environ.get("EFFORT", "d")
    o = {}
    if m[0] in "01":
        o["xla_backend_optimization_level"] = int(m[0])
        o["xla_cpu_parallel_codegen_split_count"] = 1
    if "f" in m:
        o["xla_cpu_use_fusion_emitters"] = False
    if "w" in m:
        o["xla_cpu_prefer_vector_width"] = 512
    return lambda piece: o
