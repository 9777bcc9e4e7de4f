// Swaps and flips of discrete spins, by the tables of the general kernel.
#pragma once
#include "lookups.h"

class SwapsOrFlips : public AnyStates {
 public:
  SwapsOrFlips(const Arguments& arguments, const Call<u32>& step, Rule rule)
      : AnyStates(arguments, step, rule),
        swaps(arguments.count("swaps", 0, 1)),
        rows(arguments.indices("rows")),
        table(arguments.indices("table").below(std::max<int>(swaps * step.sites, 1 << MOST_PLANES))),
        places(step.sites),
        to(swaps ? 2 : rows.columns) {
    if (swaps) {
      rows.shaped(rows.rows, 3).below(step.sites, 0, 1);
      require(table.rows >= step.sites, "too few members");
      for (int site = 0; site < step.sites; site++) require(table.data[site] < step.sites, "a member out of range");
      for (int64_t row = 0; row < rows.rows; row++) {
        const int64_t start = rows[row][1], size = rows[row][2];
        require(start >= 0 && (size > 0 ? start + size <= step.sites : size < -1 && start - size <= table.rows),
                "a sublattice out of range");
      }
    } else {
      rows.below(step.sites), require(table.rows <= 1 << MOST_PLANES, "too many states");
      std::copy_n(table.data, table.rows, flipped);
    }
  }

  // Each eighth swaps other pairs, so that the copies of one parent soon differ.
  void sweep(Tile& tile, Random& random, int times) override {
    eighths.read(tile);
    for (int part = 0; part < 8; part++)
      under_ceiling ? sweep_rows<true>(part, random, times) : sweep_rows<false>(part, random, times);
    eighths.write(tile);
  }

 private:
  bool swaps;
  Indices rows;   // of a flip; or those of `Swap.tables` in models/moves/several.py
  Indices table;  // what a flip makes of each code; or that of `Swap.tables`
  uint8_t flipped[1 << MOST_PLANES] = {};
  std::vector<int32_t> places;
  std::vector<Words> to;

  // Draws two of the allowed codes, and turns each into the other.
  static INLINE Words exchanged(Bytes codes, const int32_t* allowed, int count, CommonRandom common) {
    const int place = common.next() % count;
    const uint8_t first = allowed[place], second = allowed[(place + 1 + common.next() % (count - 1)) % count];
    return Words(codes ^ (Bytes((codes == first) | (codes == second)) & uint8_t(first ^ second)));
  }

  template <bool UnderCeiling> void sweep_rows(int part, Random& kept_random, int times) {
    Words* const codes = eighths[part];
    Random random = kept_random;
    Wide slack = UnderCeiling ? slack_of(codes) : Wide{};
    for (int sweep = 0; sweep < times; sweep++)
      for (int64_t place = 0; place < rows.rows; place++) {
        const int64_t row = step.in_order(place, rows.rows);
        CommonRandom common = step.common_random(sweep, 8 * row + part);
        const int32_t* sites = rows[row];
        const bool is_free = swaps && sites[2] < 0;
        int32_t pair[2];
        if (swaps && !is_free) {
          pair[0] = sites[0], pair[1] = table.data[sites[1] + (uint64_t(common.next()) * sites[2] >> 32)];
          sites = pair;
          if (pair[0] == pair[1]) continue;
        }
        const int count = is_free ? 1 : to.size();
        for (int i = 0; i < count; i++) {
          places[sites[i]] = 1 + i;
          if (is_free) to[i] = exchanged(Bytes(codes[sites[0]]), table.data + sites[1], -sites[2], common);
          else to[i] = swaps ? codes[sites[1 - i]] : Words(looked_up(flipped, table.rows, Bytes(codes[sites[i]])));
        }
        Wide cost{};
        for (const Lookup& lookup : lookups)
          for (int i = 0; i < count; i++) lookup.add_cost<true>(codes, sites[i], to[i], cost, places.data(), to.data());
        const Words tried = Words(Bytes(random.next()) >= uint8_t(256 / VISITS_A_REST));
        const Words moves = paid<UnderCeiling>(cost, slack, random.next(), tried);
        for (int i = 0; i < count; i++) codes[sites[i]] = chosen(moves, codes[sites[i]], to[i]), places[sites[i]] = 0;
      }
    kept_random = random;
  }
};
