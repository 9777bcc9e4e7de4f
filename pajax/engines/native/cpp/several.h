// Swaps and flips of discrete spins, by the tables of the general kernel.
#pragma once
#include "lookups.h"

class SwapsOrFlips : public AnyStates {
 public:
  SwapsOrFlips(const Arguments& arguments, const Call<u32>& step, Rule rule)
      : AnyStates(arguments, step, rule),
        swaps(arguments.count("swaps", 0, 1)),
        rows(arguments.indices("rows")),
        table(arguments.indices("table").below(swaps ? step.sites : 1 << MOST_PLANES)),
        first_common(step.common_random()),
        places(step.sites),
        to(swaps ? 2 : rows.columns) {
    if (swaps) {
      rows.shaped(rows.rows, 3).below(step.sites, 0, 1);
      for (int64_t row = 0; row < rows.rows; row++)
        require(rows[row][1] >= 0 && rows[row][2] > 0 && int64_t(rows[row][1]) + rows[row][2] <= table.rows,
                "a sublattice out of range");
    } else {
      rows.below(step.sites), require(table.rows <= 1 << MOST_PLANES, "too many states");
      std::copy_n(table.data, table.rows, flipped);
    }
  }

  // Each eighth swaps other pairs, so that the copies of one parent soon differ.
  void sweep(Tile& tile, Random& random, int times) override {
    Generator<u32> common = first_common;
    eighths.read(tile);
    for (int part = 0; part < 8; part++)
      under_ceiling ? sweep_rows<true>(eighths[part], random, common, times)
                    : sweep_rows<false>(eighths[part], random, common, times);
    eighths.write(tile);
  }

 private:
  bool swaps;
  Indices rows;   // of a flip; or a site, and the start and the size of its sublattice in `table`
  Indices table;  // the sites of all sublattices; or what a flip makes of each code
  uint8_t flipped[1 << MOST_PLANES] = {};
  Generator<u32> first_common;
  std::vector<int32_t> places;
  std::vector<Words> to;

  template <bool UnderCeiling> void sweep_rows(Words* codes, Random& kept_random, Generator<u32>& common, int times) {
    Random random = kept_random;
    Wide slack = UnderCeiling ? slack_of(codes) : Wide{};
    while (times--)
      for (int64_t row = 0; row < rows.rows; row++) {
        const int32_t* sites = rows[row];
        int32_t pair[2];
        if (swaps) {
          pair[0] = sites[0], pair[1] = table.data[sites[1] + (uint64_t(common.next()) * sites[2] >> 32)];
          sites = pair;
          if (pair[0] == pair[1]) continue;
        }
        const int count = to.size();
        for (int i = 0; i < count; i++) {
          places[sites[i]] = 1 + i;
          to[i] = swaps ? codes[sites[1 - i]] : Words(looked_up(flipped, table.rows, Bytes(codes[sites[i]])));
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
