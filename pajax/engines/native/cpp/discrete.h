// One step for spins with a few states: copy the parents, sweep and measure, a tile at a time.
#pragma once
#include <optional>

#include "clusters.h"
#include "many_states.h"
#include "tallies.h"
#include "two_states.h"

class DiscreteStep {
 public:
  static constexpr int REPLICAS = TILE;

  explicit DiscreteStep(const Arguments& arguments)
      : step(arguments, 32), tile(step, arguments.count("states", 2, 1 << MOST_PLANES)) {
    const Rule rule = Rule(arguments.count("rule", METROPOLIS, LAZY_METROPOLIS));
    if (arguments.has_part("products")) products.emplace(arguments.part("products"), step, rule);
    else levels.emplace(arguments, step, rule);
    require(!products || tile.states == 2, "products of spins with more than two states");
    if (arguments.has_part("clusters")) {
      clusters.emplace(arguments.part("clusters"), tile.sites);
      for (int64_t bond = 0; bond < clusters->bonds.rows; bond++) {
        const Real gap = std::abs(clusters->gaps.data[bond]);
        const bool same = bond && gap == std::abs(clusters->gaps.data[bond - 1]);
        bond_chances.push_back(same ? bond_chances.back() : Threshold(-std::expm1(-step.beta * gap)));
      }
    }
    for (const Arguments& tally : arguments.list("tallies")) tallies.emplace_back(tally, tile, step.results.columns);
  }

  void advance(int64_t number) {
    const int64_t first = number * TILE, count = std::min<int64_t>(TILE, step.children.rows - first);
    tile.copy_parents(step, first);

    Random random = step.random(number);
    Generator<u32> common = step.common_random();
    const int at_once = clusters || products ? 1 : step.sweeps;
    for (int done = 0; done < step.sweeps; done += at_once) {
      products ? products->sweep(tile, random) : levels->sweep(tile, random, at_once);
      if (clusters && clusters->allowed) move_cluster(random, common);
    }

    totals.assign(step.results.columns, Totals{});
    for (Tally& tally : tallies) tally.add_to(totals.data(), tile);
    for (int replica = 0; replica < count; replica++)
      for (size_t i = 0; i < totals.size(); i++)
        step.results[first + replica][i] = totals[i].values[replica % 32][replica / 32];
    tile.write_children(step, first);
  }

 private:
  Call<u32> step;
  Tile tile;
  std::optional<TwoStates> products;
  std::optional<ManyStates> levels;
  std::optional<Clusters<Words>> clusters;
  std::vector<Threshold> bond_chances;
  std::vector<Tally> tallies;
  std::vector<Totals> totals;

  // Two states flip. With more, the cluster gets any code.
  void move_cluster(Random& kept_random, Generator<u32>& common) {
    Random random = kept_random;
    for (int64_t bond = 0; bond < clusters->bonds.rows; bond++) {
      const int32_t* ends = clusters->bonds[bond];
      Words unlike{};
      for (int plane = 0; plane < tile.planes; plane++) unlike |= tile.at(ends[0], plane) ^ tile.at(ends[1], plane);
      clusters->open[bond] =
          (unlike ^ filled(clusters->gaps.data[bond] > 0)) & Uniform(random).below(bond_chances[bond]);
    }
    clusters->grow(common);
    Words code[MOST_PLANES];
    propose(tile, random, code);
    for (int plane = 0; plane < tile.planes; plane++)
      for (int site = 0; site < tile.sites; site++) {
        Words& own = tile.at(site, plane);
        own = chosen(clusters->members[site], own, tile.states == 2 ? ~own : code[plane]);
      }
    kept_random = random;
  }
};
