// What every library has. One is built from each .cc file.
#pragma once
#include <cstdint>

#define EXPORTED extern "C" __attribute__((visibility("default")))

using u32 = uint32_t;
using Real = PAJAX_REAL;

// Python checks this on loading. A compiler that reorders sums gives back x, and would break the exponentials.
EXPORTED float rounded_to_whole(float x) { return (x + 0x1.8p23f) - 0x1.8p23f; }
