// Threefry-4x32-12, word for word as in _threefry.py.
#pragma once
#include "library.h"

// `Word` is a number or a vector of them. The result replaces the counter.
template <class Word> inline __attribute__((always_inline)) void threefry(const u32* key, Word* words) {
  constexpr int ROTATIONS[8][2] = {{10, 26}, {11, 21}, {13, 27}, {23, 5}, {6, 20}, {17, 11}, {25, 10}, {18, 20}};
  const u32 schedule[5] = {key[0], key[1], key[2], key[3], key[0] ^ key[1] ^ key[2] ^ key[3] ^ 0x1BD11BDA};
  const auto mix = [](Word& even, Word& odd, int bits) {
    even += odd, odd = (odd << bits | odd >> (32 - bits)) ^ even;
  };
  for (int i = 0; i < 4; i++) words[i] += key[i];
#pragma GCC unroll 12
  for (int round = 0; round < 12; round++) {
    mix(words[0], words[round % 2 ? 3 : 1], ROTATIONS[round % 8][0]);
    mix(words[2], words[round % 2 ? 1 : 3], ROTATIONS[round % 8][1]);
    if (round % 4 < 3) continue;
    const u32 injection = round / 4 + 1;
    for (int i = 0; i < 4; i++) words[i] += schedule[(injection + i) % 5];
    words[3] += injection;
  }
}
