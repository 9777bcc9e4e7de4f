// All that is measured of discrete spins is a sum of tallies: Σ weight · σ over rows of sites, where σ = ±1 is a wire
// of a circuit on the row's codes.
#pragma once
#include "acceptance.h"
#include "circuit.h"

struct Totals {
  double values[32][LANES] = {};  // of replica 32 l + k at [k][l]

  void add(int bit, Reals part, double factor) {
    for (int lane = 0; lane < LANES; lane++) values[bit][lane] += factor * part[lane];
  }
};

class Tally {
 public:
  Tally(const Arguments& arguments, const Tile& tile, int results)
      : rows(arguments.indices("rows").below(tile.sites)),
        weights(arguments.numbers("weights").shaped(rows.rows, 1)),
        circuit(arguments, rows.columns, tile.planes),
        shares(arguments.indices("shares")),
        coefficients(arguments.numbers("coefficients").shaped(shares.rows, 1)) {
    shares.shaped(shares.rows, 2).below(circuit.size(), 0, 1).below(results, 1);
    counters.resize(shares.rows);
    for (int64_t first = 0, end; first < rows.rows; first = end) {
      Stretch found{first, first, 0, 0, false};
      for (end = first; end < std::min(rows.rows, first + LONGEST); end++) {
        const Real weight = weights.data[end];
        if (!found.size) found.size = std::abs(weight);
        else if (weight && std::abs(weight) != found.size) break;
        found.present += weight != 0, found.mixed |= !(weight > 0);
      }
      found.end = end;
      if (end - first >= SHORTEST) stretches.push_back(found);
      else
        for (int64_t row = first; row < end; row++) odd_rows.push_back(row);
    }
  }

  void add_to(Totals* totals, Tile& tile) {
    for (const Stretch& stretch : stretches) add_counted(totals, tile, stretch);
    for (size_t first = 0; first < odd_rows.size(); first += ODD_AT_ONCE)
      add_summed(totals, tile, &odd_rows[first], std::min<size_t>(ODD_AT_ONCE, odd_rows.size() - first));
  }

 private:
  static constexpr int BATCH = Gates::BATCH, DIGITS = 12, LONGEST = (1 << DIGITS) - BATCH, SHORTEST = 8;
  static constexpr int ODD_AT_ONCE = 128, MOST_MULTIPLIED = 2;
  // Rows whose weights have one size, or are 0.
  struct Stretch {
    int64_t begin, end;
    Real size;
    int present;
    bool mixed;
  };
  struct Counter {
    Words digits[32];
  };

  Indices rows;
  Numbers weights;
  Gates circuit;
  Indices shares;  // a wire, and the result to which it adds with its coefficient
  Numbers coefficients;
  std::vector<Stretch> stretches;
  std::vector<int64_t> odd_rows;
  std::vector<Counter> counters;
  std::vector<Words> odd_bits;

  // Adds `bit_of(i)` for a batch of rows to a counter, by a tree of full adders.
  template <class BitOf> INLINE static void count_batch(Words* digits, BitOf bit_of) {
    Words carries[BATCH / 2];
#pragma GCC unroll 8
    for (int i = 0; i < BATCH / 2; i++) carries[i] = add_bits(digits[0], bit_of(2 * i), bit_of(2 * i + 1));
#pragma GCC unroll 12
    for (int d = 1, left = BATCH / 2; d < DIGITS; d++, left = (left + 1) / 2)
#pragma GCC unroll 4
      for (int i = 0; i < left; i += 2)
        carries[i / 2] = add_bits(digits[d], carries[i], left > 1 ? carries[i + 1] : Words{});
  }

  // Products of a few spins need no gates. Gives the first row that is left.
  template <int Spins> int64_t count_products(const Words* spins, const Stretch& stretch) {
    Words digits[DIGITS] = {};
    const auto product = [&](int64_t row) INLINED {
      Words found = spins[rows.data[Spins * row]];
      for (int i = 1; i < Spins; i++) found ^= spins[rows.data[Spins * row + i]];
      return found;
    };
    int64_t first = stretch.begin;
    for (; first + BATCH <= stretch.end; first += BATCH)
      if (stretch.mixed) count_batch(digits, [&](int i) INLINED { return weighted(product(first + i), first + i); });
      else count_batch(digits, [&](int i) INLINED { return product(first + i); });
    std::copy_n(digits, DIGITS, counters[0].digits);
    return first;
  }
  INLINE Words weighted(Words bits, int64_t row) const {
    return (bits ^ filled(weights.data[row] < 0)) & filled(weights.data[row] != 0);
  }

  void add_counted(Totals* totals, Tile& tile, const Stretch& stretch) {
    std::fill(counters.begin(), counters.end(), Counter{});
    int64_t first = stretch.begin;
    if (rows.columns <= MOST_MULTIPLIED && circuit.is_product() && shares.rows == 1 &&
        shares[0][0] == circuit.size() - 1)
      first = with_constant<MOST_MULTIPLIED>(rows.columns,
                                             [&](auto spins) { return count_products<spins>(&tile.at(0), stretch); });
    for (; first < stretch.end; first += BATCH) {
      const int used = std::min<int64_t>(BATCH, stretch.end - first);
      if (used == BATCH) circuit.evaluate(tile, [&](int i) { return rows[first + i]; });
      else circuit.evaluate(tile, [&](int i) { return rows[first + std::min(i, used - 1)]; });
      for (int share = 0; share < shares.rows; share++) {
        const Words* const wire = circuit.wire(shares[share][0]);
        if (stretch.mixed || used < BATCH)
          count_batch(counters[share].digits,
                      [&](int i) INLINED { return i < used ? weighted(wire[i], first + i) : Words{}; });
        else count_batch(counters[share].digits, [&](int i) INLINED { return wire[i]; });
      }
    }
    for (int share = 0; share < shares.rows; share++) {
      transpose_bits<32>(counters[share].digits);
      for (int bit = 0; bit < 32; bit++)
        totals[shares[share][1]].add(bit, as<Reals>(stretch.present - 2 * Ints(counters[share].digits[bit])),
                                     double(stretch.size) * coefficients.data[share]);
    }
  }

  void add_summed(Totals* totals, Tile& tile, const int64_t* some_rows, int count) {
    odd_bits.resize(shares.rows * ODD_AT_ONCE);
    for (int first = 0; first < count; first += BATCH) {
      circuit.evaluate(tile, [&](int i) { return rows[some_rows[std::min(first + i, count - 1)]]; });
      for (int share = 0; share < shares.rows; share++)
        std::copy_n(circuit.wire(shares[share][0]), BATCH, &odd_bits[share * ODD_AT_ONCE + first]);
    }
    for (int share = 0; share < shares.rows; share++)
      for (int part = 0; part < 32; part += 8) {
        Reals down[8] = {};
        Real whole = 0;
        for (int i = 0; i < count; i++) {
          const Real weight = weights.data[some_rows[i]];
          const Words bits = odd_bits[share * ODD_AT_ONCE + i] >> part;
          whole += weight;
#pragma GCC unroll 8
          for (int bit = 0; bit < 8; bit++) down[bit] = plus_where((bits & 1u << bit) != 0, down[bit], weight);
        }
        for (int bit = 0; bit < 8; bit++)
          totals[shares[share][1]].add(part + bit, whole - 2 * down[bit], coefficients.data[share]);
      }
  }
};
