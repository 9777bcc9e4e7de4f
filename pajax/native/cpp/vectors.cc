// The library for unit vectors.
#include "rotations.h"
#include "threads.h"

HANDLER(vectors_2, tile_by_tile<VectorStep<2>>)
HANDLER(vectors_3, tile_by_tile<VectorStep<3>>)
HANDLER(vectors, tile_by_tile<VectorStep<0>>)
