"""What XLA's CUDA compiler makes of an anneal. `make test-slow` installs it; nothing runs on a GPU."""

import json
import os

import pytest

from tests.reference import ROOT, finished, python


def passes(loop):
    return [loop["passes"], *(count for inner in loop["loops"] for count in passes(inner))]


def kernels(loop):
    """In one pass."""
    return loop["kernels"] + sum(inner["passes"] * kernels(inner) for inner in loop["loops"])


@pytest.mark.slow
def test_the_program_suits_a_gpu():
    if not os.path.isdir(folder := os.environ.get("PAJAX_CUDA", "")):
        pytest.skip("the CUDA compiler is not installed: use make test-slow, on Linux")
    script = "from experiments.gpu_compile import main; main()"
    output = finished(python(script, folder, PYTHONPATH=f"{folder}/pinned:{ROOT}"), timeout=1500)
    jobs = json.loads(output[output.index("{\n") : output.rindex("}") + 1])
    steps = {}
    for name, job in jobs.items():
        assert job["XLA's bytes"] <= job["counted bytes"] <= 1.3 * job["XLA's bytes"], name
        (steps[name],) = job["loops"]
    for name in ("ferromagnet", "gaussian", "degree 16", "measured"):
        sweeps, *others = steps[name]["loops"]
        assert passes(sweeps) == [10] and sweeps["kernels"] <= 11, name
        # The repair of a permutation is sequential by its definition. Unpacked spins come a gigabyte at a time.
        assert [loop["passes"] for loop in others] == ([None, 16] if name == "measured" else [])
    assert steps["ferromagnet"]["kernels"] <= 81

    # None is a loop in each pass of which the GPU waits for the host.
    assert passes(steps["uneven"]) == [12, None, 16]
    assert passes(steps["dwelling"]) == [12, None, 8, 2]
    assert passes(steps["hmc"]) == [12, 10, None, 8]
    assert passes(steps["ceiling"]) == [12, 10, 4] and kernels(steps["ceiling"]["loops"][0]) <= 77
    assert passes(steps["dense"]) == [12, 10, 16] and kernels(steps["dense"]["loops"][0]) <= 311
    assert passes(steps["wolff"]) == [12, 10, None] and kernels(steps["wolff"]["loops"][0]["loops"][0]) <= 20
