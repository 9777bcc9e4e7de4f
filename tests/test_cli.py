import csv
import dataclasses
import errno
import io
import os
import sys

import jax
import numpy as np
import pytest

import pajax
from pajax.cli import main, schedules
from tests.reference import ROOT, assert_identical

JOB = "run --ferromagnet 4x4 --beta-max 0.5 --steps 5 --population 500 --sweeps 3 --runs 2"


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def command(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return command


def test_a_job_array_from_start_to_report(command):
    for seed in (1, 2):
        command(f"{JOB} --seed {seed} --checkpoint work{seed} -o {seed}.npz")
    assert "4 run(s)" in command("merge 1.npz 2.npz -o all.npz").out
    estimates = pajax.estimate(pajax.load("all.npz"))
    table = command("report 1.npz 2.npz").out
    assert estimates.table() in table and "No sign of poor equilibration" in table
    printed = command("report all.npz --csv")
    rows = list(csv.DictReader(printed.out.splitlines()))
    np.testing.assert_array_equal([float(row["energy_error"]) for row in rows], estimates.energy.error)
    assert "No sign" in printed.err

    assert "run 0 of all.npz is the same run as run 0 of 1.npz" in command("report 1.npz all.npz", 1).err
    assert "--force" in command(f"{JOB} --seed 3 -o 1.npz", 1).err
    assert "folder that exists" in command(f"{JOB} --seed 3 -o nowhere/1.npz", 1).err
    glasses = "--spin-glass 4x4 --disorder-seed 0-4000000000 --beta-max 1 --sweeps 1 -o x.npz"
    assert "need about" in command(f"run {glasses} --population 8 --seed 0", 1).err
    assert "but the files hold 1" in command(f"extend 1.npz {glasses}", 1).err
    assert "missing.npz" in command("report missing.npz", 1).err


@pytest.mark.slow
def test_a_ramp_is_run_extended_and_reweighted(command, tmp_path):
    (tmp_path / "bonds.txt").write_text("1 1 1 1 1 0.9")
    command(f"{JOB} --seed 0 --strength bonds=bonds.txt --ramp field=0.2 --ramp-steps 2 --dwell 3 --keep all -o a.npz")
    command("extend a.npz --ferromagnet 4x4 --ramp field=0.1 --ramp-steps 1 --sweeps 3 -o b.npz")
    rows = list(csv.DictReader(command("report b.npz --csv").out.splitlines()))[5:]
    path = [[float(row[name]) for name in ("beta", "strengths.bonds", "strengths.field")] for row in rows]
    np.testing.assert_allclose(path, [[0.5, 0.9, field] for field in (0, 0.1, 0.2, 0.1)], rtol=1e-6)
    assert pajax.load("b.npz").dwell[0].tolist() == [1, *[3] * 7, 1]
    between = pajax.reweight(pajax.load("b.npz"), 0.5, strengths={"field": 0.15})
    assert between.table() in command("report b.npz --at 0.5 --strength field=0.15").out
    assert "one of 'bonds', 'field'" in command(f"{JOB} --seed 0 --ramp h=1 -o c.npz", 1).err
    assert "say where to go" in command("extend a.npz --ferromagnet 4x4 --sweeps 3 -o c.npz", 1).err


@pytest.mark.slow
def test_an_instance_file_is_annealed_and_minimized(command, tmp_path):
    (tmp_path / "q.txt").write_text("0 0 2\n1 1 3\n0 1 -4\n2 2 -1\n")
    (tmp_path / "betas.txt").write_text("0, 0.5\n1\n")
    printed = command("minimize q.txt --format qubo --maximize --population 32").out
    assert "objective 3\n" in printed and "state 0 1 0" in printed
    command("run --instance q.txt --format qubo --betas betas.txt --population 32 --sweeps 1 --seed 0 -o q.npz")
    assert pajax.load("q.npz").betas.tolist() == [[0, 0.5, 1]]
    (tmp_path / "named.csv").write_text("source,target\n=1+1,a b\na b,\x1b[2J\n")
    assert "labels '=1+1' 'a b' '\\x1b[2J'\n" in command("minimize named.csv --format maxcut --population 32").out
    assert "line 1" in command("minimize q.txt --format maxcut", 1).err


def test_a_report_to_a_stream_without_greek_letters(tmp_path, monkeypatch):
    runs = pajax.load(ROOT / "tests/io/formats/version-1-spins.npz")
    pajax.save(tmp_path / "runs.npz", dataclasses.replace(runs, log_q=runs.log_q * np.arange(len(runs))[:, None]))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    print(pajax.diagnose(pajax.load(tmp_path / "runs.npz")))
    assert main(["report", str(tmp_path / "runs.npz")]) == 0
    assert sys.stdout.buffer.getvalue().decode("cp1252").count("var(betaF)") == 2


@pytest.mark.slow
def test_states_are_kept_extended_and_drawn(command, tmp_path):
    (tmp_path / "sweeps.txt").write_text("0 1 2\n3 4\n")
    (tmp_path / "last.txt").write_text("4")
    job = "run --ferromagnet 4x4 --population 500 --runs 2 --seed 0 --keep all"
    command(f"{job} --temperatures 1 2 --steps 3 --sweeps sweeps.txt -o whole.npz")
    whole = pajax.load("whole.npz")
    np.testing.assert_allclose(whole.betas[0], [0, 1 / 6, 1 / 3, 0.5, 1])
    assert "5 with one for each" in command(f"{job} --beta-max 1 --steps 4 --sweeps last.txt -o x.npz", 1).err

    (tmp_path / "sweeps.txt").write_text("0 1 2 3")
    command(f"{job} --beta-max 0.5 --steps 3 --sweeps sweeps.txt -o warm.npz")
    command("extend warm.npz --ferromagnet 4x4 --beta-max 1 --steps 1 --sweeps last.txt -o cold.npz")
    assert_identical(pajax.load("cold.npz"), whole)
    assert "not the one" in command("extend warm.npz --spin-glass 4x4 --temperatures 1 --sweeps 1 -o x.npz", 1).err

    command("draw cold.npz --count 7 --seed 1 -o states.npy")
    np.testing.assert_array_equal(np.load("states.npy"), pajax.draw(jax.random.key(1), whole, 7))
    command(f"{job} --beta-max 1 --steps 4 --sweeps 5 --adaptive-sweeps -o spread.npz")
    assert np.load("spread.npz")["sweeps"].sum(1).tolist() == [20, 20]


@pytest.mark.slow
def test_a_job_array_over_disorder_samples(command):
    glass = "--spin-glass 4x4 --update heat_bath"
    job = f"run {glass} --beta-max 1 --steps 5 --sweeps 3 --overlap --structure-factor --lean"
    command(f"{job} --population 512 --disorder-seed 0-2 --seed 0 -o a.npz")
    command(f"{job} --population 512 --disorder-seed 3 --seed 1 -o b.npz")
    command(f"{job} --population 16 --disorder-seed 4-5 --seed 2 -o c.npz")
    assert "6 x 1 run(s)" in command("stack a.npz b.npz c.npz -o all.npz").out
    overlap = pajax.disorder_average(pajax.overlap(pajax.load("all.npz")))
    printed = command("report a.npz b.npz c.npz").out
    assert overlap.table() in printed and printed.endswith("c.npz\n")
    rows = list(csv.DictReader(command("report all.npz --csv").out.splitlines()))
    assert float(rows[-1]["overlap.correlation_length"]) == overlap.correlation_length.value[-1]
    assert "of all.npz is the same run as run 0 of b.npz" in command("report b.npz all.npz", 1).err

    again = f"reanneal all.npz {glass} --population 512 --sweeps 3 --seed 3 -o mended.npz --disorder-seed"
    assert "not the one" in command(f"{again} 1-6", 1).err
    command(f"{again} 0-5")
    assert (pajax.load("mended.npz").population_size == 512).all()


@pytest.mark.slow
def test_other_models_and_the_energy_ceiling(command):
    job = (
        "run --potts 3x3 --lattice triangular --population 500 --sweeps 3 --runs 12 --seed 0 --microcanonical -o p.npz"
    )
    assert "--potts needs --states" in command(job, 1).err
    assert "--potts takes no --field" in command(f"{job} --states 3 --field 1", 1).err
    command(f"{job} --states 3")
    levels = list(csv.DictReader(command("report p.npz --csv").out.splitlines()))
    assert float(levels[0]["energy"]) == -27 and "not reached" in command("report p.npz").out
    assert pajax.reweight(pajax.load("p.npz"), [0.5, 1]).table() in command("report p.npz --at 0.5 1").out
    assert "cannot go with" in command(f"report p.npz {ROOT}/tests/io/formats/version-1-spins.npz", 1).err


@pytest.mark.parametrize(
    "text", ["0\n0,5\n", "0 0,5 1", "0;0,5", '"0","0,5"', "0,0, 0,5", "0\n1,5e-1 # a", "1,000,000"]
)
def test_a_comma_that_may_be_part_of_a_number_is_refused(text, command, tmp_path):
    (tmp_path / "betas.txt").write_text(text)
    line = "run --ferromagnet 4x4 --betas betas.txt --population 8 --sweeps 1 --seed 0 -o x.npz"
    assert "may be one number or several" in command(line, 1).err


@pytest.mark.parametrize("text", ["0,0.5,1", "0, 0.5, 1", "# not 0,5\n0,\n.5,\n1,\n", "0,0.5\n1"])
def test_a_comma_between_numbers_separates_them(text, tmp_path):
    (tmp_path / "betas.txt").write_text(text)
    assert schedules.numbers(tmp_path / "betas.txt").tolist() == [0, 0.5, 1]


def test_of_two_commands_with_one_output_the_later_fails_and_keeps_its_runs(command, tmp_path, monkeypatch):
    ensemble = pajax.ensemble

    def overtaken(*arguments, **options):
        monkeypatch.setattr(pajax, "ensemble", ensemble)
        command(f"{JOB} --seed 1 -o x.npz")
        return ensemble(*arguments, **options)

    monkeypatch.setattr(pajax, "ensemble", overtaken)
    message = command(f"{JOB} --seed 2 -o x.npz", 1).err
    (other,) = tmp_path.glob("x-*.npz")
    assert other.name in message
    for path, seed in (("x.npz", 1), (other, 2)):
        assert (
            pajax.load(path).origin.key[0] == jax.random.key_data(jax.random.fold_in(jax.random.key(seed), 0))
        ).all()


@pytest.mark.slow
def test_simulate_prints_its_results_although_the_disk_is_full(command, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    printed = command("simulate --ferromagnet 4x4 --betas 0.3 --error energy=0.1 --seed 0 -o x.npz", 1)
    assert "Reached" in printed.out and "No space left" in printed.err
