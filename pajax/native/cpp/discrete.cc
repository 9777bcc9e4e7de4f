// The library for spins with a few states.
#include "discrete.h"

#include "first_states.h"
#include "threads.h"

HANDLER(first_states, run_by_run<first_states>)
HANDLER(discrete, tile_by_tile<DiscreteStep>)
