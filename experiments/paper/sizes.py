"""How much each size runs. `standard` keeps the paper's L, R, θ and Δβ, and has fewer repetitions."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Size:
    name: str
    population: int
    groups: tuple[int, ...]  # the values of M

    side: int
    ferromagnet_runs: dict[int, tuple[int, float]]  # θ: the runs, and the last beta; the largest θ is a reference
    histogram_runs: dict[tuple[int, float], int]  # (L, θ): the runs

    glass_side: int
    screened: int  # disorder samples that are ranked by hardness
    screening_runs: int
    samples: int  # of those, evenly spaced in the ranking, the ones that are studied
    glass_runs: int  # for each sample and θ
    hardest_runs: int  # more of them, for the hardest sample at θ = 10
    overlap_group: int  # M for the overlap's bias
    pairing_runs: int
    large_factor: int  # M, where M runs of size R meet one of size M R
    large_runs: int
    reference_population: int  # at θ = 25
    reference_runs: int


INFINITE = float("inf")

QUICK = Size(
    name="quick",
    population=256,
    groups=(1, 2, 3, 5),
    side=8,
    ferromagnet_runs={2: (20, 0.7), 10: (20, 0.7), 40: (20, 0.7)},
    histogram_runs={(8, 5): 20, (8, INFINITE): 20},
    glass_side=4,
    screened=4,
    screening_runs=2,
    samples=3,
    glass_runs=20,
    hardest_runs=20,
    overlap_group=5,
    pairing_runs=20,
    large_factor=5,
    large_runs=4,
    reference_population=1280,
    reference_runs=4,
)

STANDARD = Size(
    name="standard",
    population=20_000,
    groups=(1, 2, 3, 5, 10, 15, 20, 30, 50),
    side=64,
    ferromagnet_runs={2: (1000, 0.55), 10: (150, 0.8), 40: (40, 0.5)},
    histogram_runs={(16, 5): 500, (16, INFINITE): 500, (128, 5): 40, (128, INFINITE): 200},
    glass_side=32,
    screened=50,
    screening_runs=4,
    samples=10,
    glass_runs=100,
    hardest_runs=300,
    overlap_group=25,
    pairing_runs=100,
    large_factor=10,
    large_runs=16,
    reference_population=200_000,
    reference_runs=4,
)

PAPER = Size(
    name="paper",
    population=20_000,
    groups=STANDARD.groups,
    side=64,
    ferromagnet_runs={2: (250_000, 1.0), 10: (250_000, 1.0), 40: (50_000, 1.0)},
    histogram_runs={(side, sweeps): 50_000 for side in (16, 128) for sweeps in (5, 60, INFINITE)},
    glass_side=32,
    screened=50,
    screening_runs=100,
    samples=50,
    glass_runs=50_000,
    hardest_runs=50_000,
    overlap_group=50,
    pairing_runs=50_000,
    large_factor=50,
    large_runs=1000,
    reference_population=5_000_000,
    reference_runs=100,
)

SIZES = {size.name: size for size in (QUICK, STANDARD, PAPER)}
