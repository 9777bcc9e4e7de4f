"""How much each size runs. `standard` has the paper's L, R and θ, and `paper` its repetitions too."""

import dataclasses
from typing import NamedTuple

INFINITE = float("inf")


class Job(NamedTuple):
    side: int
    population: int
    runs: int

    def __str__(self) -> str:
        return f"L = {self.side}, R = {self.population}"


@dataclasses.dataclass(frozen=True)
class Size:
    name: str
    groups: tuple[int, ...]  # the values of M

    ferromagnets: dict[int, tuple[Job, float]]  # by θ, with the last beta; θ = 40 gives χ for the others
    quick_start: tuple[int, ...]  # the θ that take larger steps up to β = 0.31
    histograms: dict[tuple[int, float], Job]  # by (L, θ)

    samples: int
    screening_runs: int  # to rank the samples by hardness
    glass: Job  # for each sample and θ
    hard_runs: int  # at θ = 10, for the hardest fifth of the samples
    hardest_runs: int  # at θ = 10, for the hardest one
    compared_runs: int  # of one sample, to set beside large runs or other pairings
    overlap_group: int  # M for the overlap's bias over all samples
    large_factor: int  # M, where M runs of size R meet one of size M R
    large_runs: int
    references: tuple[Job, Job]  # for the overlap of the hard samples, and of the others
    reference_sweeps: int


_TINY_FERROMAGNET, _TINY_GLASS = Job(8, 256, 20), Job(8, 256, 20)
QUICK = Size(
    name="quick",
    groups=(1, 2, 3, 5),
    ferromagnets=dict.fromkeys((2, 10, 40), (_TINY_FERROMAGNET, 0.7)),
    quick_start=(),
    histograms=dict.fromkeys(((8, 5), (8, INFINITE)), _TINY_FERROMAGNET),
    samples=3,
    screening_runs=20,
    glass=_TINY_GLASS,
    hard_runs=20,
    hardest_runs=20,
    compared_runs=20,
    overlap_group=5,
    large_factor=5,
    large_runs=4,
    references=(Job(8, 1280, 4), Job(8, 1280, 4)),
    reference_sweeps=25,
)

# The spin glass has three hours of two cores. The paper's 50 samples take two of them. Rows that a pool of 20 other
# samples left open get the runs that they asked for, if that is at most four times as many. The others keep their work.
STANDARD = Size(
    name="standard",
    groups=(1, 2, 3, 5, 10, 15, 20, 30, 50),
    ferromagnets={2: (Job(64, 20_000, 10_000), 0.55), 10: (Job(64, 20_000, 240), 0.8), 40: (Job(64, 20_000, 60), 0.55)},
    quick_start=(2, 40),
    histograms={
        (16, 5): Job(16, 20_000, 600),
        (16, 60): Job(16, 20_000, 250),
        (16, INFINITE): Job(16, 20_000, 100),
        (128, 5): Job(128, 20_000, 150),
        (128, 60): Job(128, 20_000, 20),
        (128, INFINITE): Job(128, 20_000, 100),
    },
    samples=50,
    screening_runs=4,
    glass=Job(32, 20_000, 60),
    hard_runs=100,
    hardest_runs=750,
    compared_runs=200,
    overlap_group=20,
    large_factor=50,
    large_runs=6,
    references=(Job(32, 10_000, 8), Job(32, 5000, 4)),
    reference_sweeps=100,
)

PAPER = Size(
    name="paper",
    groups=STANDARD.groups,
    ferromagnets=dict.fromkeys((2, 10, 40), (Job(64, 20_000, 50_000), 1.0)),
    quick_start=(),
    histograms={(side, sweeps): Job(side, 20_000, 50_000) for side in (16, 128) for sweeps in (5, 60, INFINITE)},
    samples=50,
    screening_runs=100,
    glass=Job(32, 20_000, 50_000),
    hard_runs=50_000,
    hardest_runs=50_000,
    compared_runs=50_000,
    overlap_group=50,
    large_factor=50,
    large_runs=1000,
    references=(Job(32, 5_000_000, 100), Job(32, 5_000_000, 100)),
    reference_sweeps=25,
)

SIZES = {size.name: size for size in (QUICK, STANDARD, PAPER)}
