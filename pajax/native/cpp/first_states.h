// Discrete spins at β = 0, bit for bit those of `random_planes` in engines/first_states.py.
#pragma once
#include "arguments.h"
#include "simd.h"
#include "threefry.h"

inline void first_states(const Arguments& arguments) {
  const int states = arguments.count("states", 2, 128), sites = arguments.count("sites", 1, INT32_MAX / 32);
  const int planes = bit_length(states - 1), words = (sites + 31) / 32;
  const Matrix<u32> rows = arguments.table<u32>("out.rows");
  rows.shaped(rows.rows, planes * words);
  const u32* const key = arguments.vector<const u32>("key", 4);
  // The quotient by a multiplication, which unlike a division has a vector instruction (Granlund and Montgomery, 1994).
  const u32 reciprocal = ((uint64_t(1 << planes) - states) << 32) / states + 1;
  const auto remainder = [&](Words number) {
    Words high;
    for (int lane = 0; lane < LANES; lane++) high[lane] = uint64_t(number[lane]) * reciprocal >> 32;
    return number - ((high + ((number - high) >> 1)) >> (planes - 1)) * states;
  };
  for (int64_t first = 0; first < rows.rows; first += LANES) {
    Words replica;
    for (int lane = 0; lane < LANES; lane++) replica[lane] = first + lane;
    for (int word = 0; word < words; word++) {
      Words found[7] = {};
      for (int draw = 0; draw < (states == 1 << planes ? planes : 8); draw++) {
        Words random[4] = {Words{} + word, replica & 31, Words{} + draw, replica >> 5}, codes{};
        threefry(key, random);
        if (states == 1 << planes) {
          found[draw] = random[0];
          continue;
        }
        for (int i = 0; i < 4; i++) codes |= remainder(random[i]) << 8 * i;
        for (int plane = 0; plane < planes; plane++) found[plane] |= (codes >> plane & 0x01010101) << draw;
      }
      const u32 present = word + 1 < words ? ~0u : ~0u >> (32 * words - sites);
      for (int lane = 0; lane < std::min<int64_t>(LANES, rows.rows - first); lane++)
        for (int plane = 0; plane < planes; plane++)
          rows[first + lane][plane * words + word] = found[plane][lane] & present;
    }
  }
}
