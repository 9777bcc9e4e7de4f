"""Compile anneals with XLA's CUDA compiler on a machine with no GPU, and print what it made as JSON.

Nothing is executed, so this gives no timing. It shows memory, the kernels in each loop, and loops of unknown
length, for which the GPU waits for the host in every pass. It uses private parts of JAX 0.10.2, so
`make gpu-compile` installs that version and the compiler beside the others.
"""

import json
import os
import re
import sys
from typing import Any

import jax
import numpy as np
from jax._src.lib import xla_client

import pajax
from pajax.execution.devices import programs
from pajax.execution.job import Job
from pajax.methods.microcanonical import ceiling_job
from pajax.methods.options import Options
from pajax.methods.samples import as_samples
from pajax.records.parts import Tuning

A100 = """gpu_device_info {
  cuda_compute_capability { major: 8 minor: 0 } threads_per_block_limit: 1024 threads_per_warp: 32
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912 shared_memory_per_core: 167936
  threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 79050250240
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
} platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 patch: 0 } device_description_str: "A100 80GB"
"""


def absent_gpu(folder: str) -> jax.Device:
    # Kernels and buffers are settled before the machine code, so that is not optimised.
    quickly = "--xla_backend_optimization_level=0 --xla_gpu_disable_gpuasm_optimizations"
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={folder}/nvidia/cuda_nvcc {quickly}"
    os.environ["PAJAX_AS_GPU"] = "1"
    jax.config.update("jax_platforms", "cpu")
    plugin = xla_client.load_pjrt_plugin_dynamically("cuda", f"{folder}/jax_plugins/xla_cuda12/xla_cuda_plugin.so")
    xla_client.initialize_pjrt_plugin("cuda")
    topology: Any = xla_client.make_c_api_device_topology(plugin, "t", target_config=A100, topology="1x1x1")
    return topology._make_compile_only_devices()[0]


def loops(hlo: str, start: str = "ENTRY") -> dict[str, Any]:
    """The kernels of a computation, and its loops with their passes, which are None if unknown."""
    body = re.findall(rf"^{re.escape(start)} .*?^\}}", hlo, re.M | re.S)[0]
    inner = []
    for line in body.splitlines():
        if " while(" in line:
            passes = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            inner.append({"passes": passes and int(passes[1]), **loops(hlo, re.findall(r"body=(%[\w.\-]+)", line)[0])})
    return {"kernels": len(re.findall(r" (?:fusion|copy|custom-call|sort|copy-start)\(", body)), "loops": inner}


def describe(gpu: jax.Device, job: Job) -> dict:
    compiled, counted = programs(job.strided().settings, (gpu,)).compiled_for(job, 1, 12)
    use = compiled.advance.memory_analysis()
    allocated = use.temp_size_in_bytes + use.argument_size_in_bytes
    return {"counted bytes": counted, "XLA's bytes": allocated, **loops(compiled.advance.as_text())}


def job_of(model: Any, sweeps: Any = 10, population: int = 20_000, **more: Any) -> Job:
    options = Options(population=population, sweeps=sweeps, **more)
    return options.job((), as_samples(model)[0], np.linspace(0, 1, 12), None)


def tuned_target() -> pajax.Target:
    target = pajax.Target.from_energy(
        sample=lambda key: jax.random.normal(key, (3,)), log_prior=lambda x: -x @ x / 2, energy=lambda x: x @ x
    )
    ones = np.ones((3, 3), np.float32)
    return target.with_tuning(
        Tuning(np.linspace(0, 1, 3, dtype="f4"), ones, ones[0] / 2, np.array([4, 8, 16], np.int32))
    )


def main() -> None:
    gpu, key, square = absent_gpu(sys.argv[1]), jax.random.key(0), pajax.ferromagnet((64, 64))
    generator, pairs = np.random.default_rng(0), np.transpose(np.triu_indices(512, 1))
    bipartite = np.concatenate([np.c_[np.arange(256), 256 + generator.permutation(256)] for _ in range(16)])
    with_rows = pajax.ferromagnet((64, 64), observables={"row": lambda spins: spins[0].mean()})
    jobs = {
        "ferromagnet": job_of(square),
        "gaussian": job_of(pajax.spin_glass(pajax.random_couplings(key, (8, 8, 8), "gaussian"))),
        "degree 16": job_of(pajax.ising(bipartite, generator.normal(size=len(bipartite)))),
        "measured": job_of(with_rows, population=10**6, overlap="permutation"),
        "uneven": job_of(square, np.arange(12) ** 2),
        "dwelling": job_of(square, 2, dwell=[1] * 11 + [500]),
        "ceiling": ceiling_job(key, pajax.potts((32, 32), 10), runs=1, population=20_000, sweeps=10),
        "dense": job_of(pajax.ising(pairs, generator.normal(size=len(pairs))), population=4096),
        "wolff": job_of(pajax.ferromagnet((64, 64), update="wolff"), population=4096),
        "hmc": job_of(tuned_target(), population=4096),
    }
    print(json.dumps({name: describe(gpu, job) for name, job in jobs.items()}, indent=1))


if __name__ == "__main__":
    main()
