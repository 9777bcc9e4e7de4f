// One step for spins with a few states: copy the parents, sweep and measure, a tile at a time.
#pragma once
#include <memory>
#include <optional>

#include "clusters.h"
#include "loops.h"
#include "many_states.h"
#include "several.h"
#include "tallies.h"
#include "two_states.h"

class DiscreteStep {
 public:
  static constexpr int REPLICAS = TILE;

  explicit DiscreteStep(const Arguments& arguments)
      : step(arguments, 32), tile(step, arguments.count("states", 2, 1 << MOST_PLANES)) {
    const Rule rule = Rule(arguments.count("rule", METROPOLIS, LAZY_METROPOLIS));
    choose<AnyStates>(arguments, "lookups", rule), choose<ManyStates>(arguments, "levels", rule);
    choose<SwapsOrFlips>(arguments, "several", rule);
    if (tile.states == 2) choose<TwoStates>(arguments, "products", rule), choose<IceLoops>(arguments, "loops", rule);
    require(bool(sweeper), "no kernel");
    if (arguments.has_part("clusters")) {
      clusters.emplace(arguments.part("clusters"), tile.sites);
      for (int64_t bond = 0; bond < clusters->bonds.rows; bond++) {
        const Real gap = std::abs(clusters->gaps.data[bond]);
        const bool same = bond && gap == std::abs(clusters->gaps.data[bond - 1]);
        bond_chances.push_back(same ? bond_chances.back() : Threshold(-std::expm1(-step.beta * gap)));
      }
    }
    if (arguments.has_part("acceptance")) {
      const Arguments own = arguments.part("acceptance");
      acceptance = {own.numbers("shares").shaped(tile.sites, 1).data, own.count("replicas", 0, 1 << 30),
                    own.count("result", 0, step.results.rows - 1)};
    }
    for (const Arguments& tally : arguments.list("tallies")) tallies.emplace_back(tally, tile, step.results.rows);
    for (const Arguments& group : arguments.list("looked_up")) {
      const Lookup lookup(group, tile.sites);
      looked_up.emplace_back(lookup, group.count("result", 0, step.results.rows - lookup.count()));
    }
    for (const Arguments& term : arguments.list("multiplied"))
      multiplied.emplace_back(DenseCodes(term, tile.sites, tile.states),
                              term.count("result", 0, step.results.rows - 1));
  }

  void advance(int64_t number) {
    const int64_t first = number * TILE, count = std::min<int64_t>(TILE, step.children.rows - first);
    tile.copy_parents(step, first);

    Random random = step.random(number);
    const int at_once = clusters ? 1 : step.sweeps;
    Floats accepted{};
    const auto sweep = [&](bool last) {
      if (last && first < acceptance.replicas)
        accepted = sweeper->counted_sweeps(tile, random, at_once, acceptance.shares);
      else sweeper->sweep(tile, random, at_once);
    };
    for (int done = 0; done < step.sweeps; done += at_once) {
      if (!step.backwards) sweep(done + at_once == step.sweeps);
      if (clusters && clusters->allowed) move_cluster(random, step.common_random(done, 0));
      if (step.backwards) sweep(done + at_once == step.sweeps);
    }

    totals.assign(step.results.rows, Totals{});
    for (Tally& tally : tallies) tally.add_to(totals.data(), tile);
    if (!looked_up.empty() || !multiplied.empty()) add_up_eighths();
    for (size_t i = 0; i < totals.size(); i++)
      for (int replica = 0; replica < count; replica++)
        step.results[i][first + replica] = totals[i].values[replica % 32][replica / 32];
    if (first < acceptance.replicas)
      for (int replica = 0; replica < count; replica++)
        step.results[acceptance.result][first + replica] = accepted[replica / 32];
    tile.write_children(step, first);
  }

 private:
  Call<u32> step;
  Tile tile;
  std::unique_ptr<Sweeper> sweeper;
  std::optional<Clusters<Words>> clusters;
  std::vector<Threshold> bond_chances;
  std::vector<Tally> tallies;
  std::vector<std::pair<Lookup, int>> looked_up;  // with the result of its first table
  std::vector<std::pair<DenseCodes, int>> multiplied;
  struct {
    const Real* shares;
    int replicas, result;  // only so many of the first are counted, since that takes time
  } acceptance = {};
  Eighths eighths;
  std::vector<Totals> totals;

  template <class Chosen> void choose(const Arguments& arguments, const char* name, Rule rule) {
    if (arguments.has_part(name)) sweeper = std::make_unique<Chosen>(arguments.part(name), step, rule);
  }

  void add_up_eighths() {
    eighths.read(tile);
    for (const auto& group : looked_up)
      for (int part = 0; part < 8; part++)
        group.first.add_up(eighths[part], [&](int table, const Wide& sum) {
          EACH_QUARTER(q) totals[group.second + table].add(8 * q + part, sum[q], 1);
        });
    for (auto& term : multiplied)
      for (int part = 0; part < 8; part++) {
        term.first.read(eighths[part]);
        term.first.add_up(term.first.values.data(), [&](const Wide& sum) {
          EACH_QUARTER(q) totals[term.second].add(8 * q + part, sum[q], 1);
        });
      }
  }

  // Two states flip. With more, the cluster gets any code.
  void move_cluster(Random& callers_random, CommonRandom common) {
    Random random = callers_random;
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
    callers_random = random;
  }
};
