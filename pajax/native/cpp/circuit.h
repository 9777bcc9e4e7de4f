// A function of a few spins' codes, as gates on their planes of bits. engines/circuits.py derives it from a table.
#pragma once
#include "tile.h"

class Gates {
 public:
  static constexpr int BATCH = 16;  // evaluations side by side, which share the cost of reading a gate

  // The wires are 0, 1, the planes of each spin in turn, and then the gates.
  // A gate chooses by its first wire between the other two. If those are the same, it is an exclusive or.
  Gates(const Arguments& arguments, int spins, int planes) : gates(arguments.indices("gates")), planes(planes) {
    first_gate = 2 + spins * planes;
    gates.shaped(gates.rows, 3).below(size());
    words.resize(size() * BATCH);
    std::fill_n(wire(1), BATCH, ~Words{});
  }
  int64_t size() const { return first_gate + gates.rows; }
  // Whether the last wire is the product of all spins, which have two states.
  bool is_product() const {
    bool holds = planes == 1 && gates.rows == first_gate - 3;
    for (int gate = 0; holds && gate < gates.rows; gate++)
      holds = gates[gate][0] == (gate ? first_gate + gate - 1 : 2) && gates[gate][1] == 3 + gate &&
              gates[gate][2] == 3 + gate;
    return holds;
  }
  Words* wire(int64_t number) { return &words[number * BATCH]; }

  // For the rows of sites that `row_of(i)` gives.
  template <class RowOf> INLINE void evaluate(Tile& tile, RowOf row_of) {
    for (int input = 0; input < first_gate - 2; input++) {
      const Words* const plane = &tile.at(0, input % planes);
      Words* const to = wire(2 + input);
#pragma GCC unroll 16
      for (int i = 0, spin = input / planes; i < BATCH; i++) to[i] = plane[row_of(i)[spin]];
    }
    Words *const wires = words.data(), *result = wires + first_gate * BATCH;
    for (const int32_t *gate = gates.data, *end = gates[gates.rows]; gate < end; gate += 3, result += BATCH) {
      const Words *a = wires + gate[0] * BATCH, *b = wires + gate[1] * BATCH, *c = wires + gate[2] * BATCH;
      if (b == c)
        for (int i = 0; i < BATCH; i++) result[i] = a[i] ^ b[i];
      else
        for (int i = 0; i < BATCH; i++) result[i] = chosen(a[i], b[i], c[i]);
    }
  }

 private:
  Indices gates;
  int planes;
  int64_t first_gate;
  std::vector<Words> words;
};
