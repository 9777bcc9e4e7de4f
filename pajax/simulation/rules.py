"""The rules of thumb of `simulate`. They decide what a result costs. Only its errors and the diagnosis accept it.

docs/choosing.md has the study that checks them.
"""

from pajax.analysis.averaging import doubts

# The pilot
PILOTS_SHARE = 0.3  # of a budget, so that most of it goes to runs that are kept
LEAST_PILOTS_SECONDS, LEAST_RUNS_SECONDS = 0.5, 2  # for all paths together, however much compiling has taken
PILOT_POPULATION = 1024  # for a correlation to 3%
SMALL_PILOT, MANY_VECTORS = 256, 1024  # the replicas for more vector spins than these, which cost far more
PILOT_OVERLAP = 0.6  # of its steps, which the runs divide further
POINTS_SHARE = 1 / 4  # of the pilot's time that is left, so that one slow point cannot take all
CLUSTER_TIME = 3  # moves in which clusters lose half of their correlation at a critical point
QUARTILES_APART = 1.35  # in a Gaussian, in standard deviations
HEAVY_TAIL = 1.6  # the spread of the energy over that of its core, from which a second phase must be behind it
DRIFTING, SETTLED = 1, 0.3  # the shift of the mean log-weight during a point's sweeps, over its spread
QUENCH = 1.1  # times the last β: beyond a transition, and not yet frozen
OTHER_PHASE = 10  # β times a gap in energy that is no fluctuation

# The plan
STEP_WIDTH = 0.36  # of a step's log-weights, for the usual histogram overlap of 0.86
MOST_PARTS = 16  # of one step of the pilot. A wider one has met a jump, which no smaller step helps
FAMILIES = 1.1 * doubts.SAFE_FAMILIES  # to plan for, so that chance rarely takes a run below the limit
FAMILIES_WITH_CLUSTERS = doubts.FAMILIES_WITH_CLUSTERS  # likewise, as ρ_s is about three quarters of ρ_t
QUICK = 0.72 * doubts.QUICK  # likewise
MARGIN = 1.3  # on a variance that a pilot has measured, since a second round costs more
TOLERANCE = 1.2  # more sweeps are safer, and are taken if they cost no more than this
VISIT_IN_SWEEPS, VISIT_IN_DEAR_SWEEPS = 2.5, 0.2  # copying and measuring a replica; with clusters or a tuned move
TRIAL_VISITS = 8  # of the pilot's dwell
FULL_GAIN, SOME_GAIN = 3.5, 1.2  # visits to one independent value, at most; and the least gain worth any dwelling
ANNEALS_SHARE = 0.15  # of the cost of dwelling, at least, since only new replicas bring new families
LEAST_POPULATION, LEAST_IN_A_HURRY = 1024, 256  # 64 blocks of 16 for the errors of a run; or 32 of 8
USUAL_RUNS, LARGEST_BY_CHOICE = 8, 2**14  # enough runs to compare ln Z, before they grow
RUNS_ON_A_CPU = 32  # before they grow, since its cores each take whole runs, and small ones stay in their caches
MOST_SPINS_BY_CHOICE = 2**27  # in a run, for its memory
SPINS_AT_ONCE = 2**28  # in a batch, which keeps any accelerator busy

# After a round
FIRST_ROUNDS_SHARE = 0.4  # of the time that is left, since the diagnosis may reject it
LEAST_OF_A_CEILING = 1 / 4  # of its usual effort, with less than which the runs lose their replicas
GROWTH_OF_A_CURE = (2, 6)  # of the population. Less is not worth new runs, and ρ_t cannot tell more
MORE_SWEEPS = 3  # a factor, where those are the cure
SLOW_GROWTH, NOISY_GROWTH = 2, 0.1  # of ρ_t in a step that needs them: over that with perfect sweeps, and beyond noise
MOST_GROWTH = 16  # of the population for a smaller error, before it is measured again
SPARE_RUNS, SPARE_REPLICAS = 1.05, 1.2  # factors on what an error asks for, so that one more round is enough
SAFE_SHARE, FIRST_HALF = 0.9, 0.6  # of the time that is left, for the last round and for one before it
CURES_SHARE = 0.7  # likewise, for new runs whose time is only estimated
MOST_STAGES = 12

# Drawn samples
LEAST_SAMPLES = 64  # for an error that is itself right to a tenth
FOR_HARD_SAMPLES = ((1, 1), (1, 3), (4, 3), (4, 9), (16, 9), (16, 27), (64, 27))  # factors on R and θ, in turn
HARD_SHARE = 1 / 4  # of the samples, beyond which all begin with more effort
MOST_BIAS, PLANNED_BIAS = 0.5, 0.4  # of the error, for a bound that is several times the real bias
