"""What XLA's CUDA compiler makes of an anneal. `make test-slow` installs it; nothing runs on a GPU."""

import json
import os

import pytest

from tests.reference import ROOT, finished, python


@pytest.mark.slow
def test_the_program_suits_a_gpu():
    if not os.path.isdir(folder := os.environ.get("PAJAX_CUDA", "")):
        pytest.skip("the CUDA compiler is not installed: use make test-slow, on Linux")
    script = "from experiments.gpu_compile import main; main()"
    output = finished(python(script, folder, PYTHONPATH=f"{folder}/pinned:{ROOT}"), timeout=1500)
    jobs = json.loads(output[output.index("{\n") : output.rindex("}") + 1])
    for name, job in jobs.items():
        assert job["XLA's bytes"] <= job["counted bytes"] <= 1.3 * job["XLA's bytes"]
        (steps,) = job["loops"]
        sweeps, *others = steps["loops"]
        assert sweeps["passes"] == (None if name == "array of sweeps" else 10)
        assert sweeps["loops"] == [] and sweeps["kernels"] <= 2 * 4, name  # two colours
        # The repair of a permutation is sequential by its definition. Unpacked spins come a gigabyte at a time.
        assert [loop["passes"] for loop in others] == ([None, 16] if name == "measured" else [])
