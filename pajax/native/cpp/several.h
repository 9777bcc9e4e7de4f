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

  Floats counted_sweeps(Tile& tile, Random& random, int times, const Real*) override {
    changes = Words{};
    sweep(tile, random, times);
    return __builtin_convertvector(changes, Floats) / float(32 * std::max<int64_t>(rows.rows, 1));
  }

 private:
  Words changes{};  // the moves of a last sweep that changed a spin, in each lane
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

  // Each eighth swaps other pairs, so that the copies of one parent soon differ.
  void sweep_eighth(const Tile&, int part, Random& random, int times) override {
    under_ceiling ? sweep_rows<true>(part, random, times) : sweep_rows<false>(part, random, times);
  }

  INLINE CommonRandom common_for(int sweep, int64_t row, int part) const {
    return step.common_random(sweep, 8 * row + part);
  }
  // Writes the sites of a move, of which a swap with the site itself has none. Gives their number.
  INLINE int sites_of(int64_t row, CommonRandom common, int32_t* sites) const {
    if (!swaps) return std::copy_n(rows[row], rows.columns, sites), rows.columns;
    sites[0] = rows[row][0];
    if (rows[row][2] < 0) return 1;
    sites[1] = table.data[rows[row][1] + (uint64_t(common.next()) * rows[row][2] >> 32)];
    return sites[0] == sites[1] ? 0 : 2;
  }

  INLINE void count_changes(const Words* codes, const int32_t* sites, int count, Words accepted) {
    Words differences{};
    for (int i = 0; i < count; i++) differences |= codes[sites[i]] ^ to[i];
    const Words ones = Words(Bytes(differences & accepted) != 0) & 0x01010101;
    changes += ones * 0x01010101 >> 24;  // which adds up the four bytes of a lane
  }

  template <bool UnderCeiling> void sweep_rows(int part, Random& callers_random, int times) {
    Words* const codes = eighths[part];
    Random random = callers_random;
    Wide slack = UnderCeiling ? slack_of(codes) : Wide{};
    const int at_once = std::max<int>(1, DenseTerm::BLOCK / to.size());
    std::vector<int32_t> block(at_once * to.size()), starts(at_once + 1);
    for (int sweep = 0; sweep < times; sweep++)
      for (int64_t first = 0; first < rows.rows; first += at_once) {
        const int moves = std::min<int64_t>(at_once, rows.rows - first);
        for (int move = 0; move < moves; move++) {
          const int64_t row = step.in_order(first + move, rows.rows);
          starts[move + 1] = starts[move] + sites_of(row, common_for(sweep, row, part), block.data() + starts[move]);
        }
        for (DenseCodes& term : dense) term.begin_block(term.values.data(), block.data(), starts[moves]);
        for (int move = 0; move < moves; move++) {
          const int64_t row = step.in_order(first + move, rows.rows);
          const int start = starts[move], count = starts[move + 1] - start;
          const int32_t* const sites = block.data() + start;
          for (int i = 0; i < count; i++) {
            places[sites[i]] = 1 + i;
            if (!swaps) to[i] = Words(looked_up(flipped, table.rows, Bytes(codes[sites[i]])));
            else if (count == 2) to[i] = codes[sites[1 - i]];
            else
              to[i] = exchanged(Bytes(codes[sites[0]]), table.data + rows[row][1], -rows[row][2],
                                common_for(sweep, row, part));
          }
          Wide cost{};
          for (const Lookup& lookup : lookups)
            for (int i = 0; i < count; i++)
              lookup.add_cost<true>(codes, sites[i], to[i], cost, places.data(), to.data());
          for (DenseCodes& term : dense)
            for (int i = 0; i < count; i++) term.add_cost(start + i, sites[i], to[i], cost);
          const Words tried = Words(Bytes(random.next()) >= uint8_t(256 / VISITS_A_REST));
          const Words accepted = paid<UnderCeiling>(cost, slack, random.next(), tried);
          if (sweep == times - 1) count_changes(codes, sites, count, accepted);
          for (int i = 0; i < count; i++) {
            codes[sites[i]] = chosen(accepted, codes[sites[i]], to[i]), places[sites[i]] = 0;
            for (DenseCodes& term : dense) term.settle(start + i, sites[i], codes[sites[i]]);
          }
        }
      }
    callers_random = random;
  }
};
