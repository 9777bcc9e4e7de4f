// The tables of a sweep. Every index in them is checked here, before a kernel sees it.
#pragma once
#include "arguments.h"
#include "simd.h"

// As in engines/links.py. A link is the row's number, and then its other sites.
struct LinkTable {
  Indices starts, table;

  LinkTable(const Arguments& arguments, int sites, int64_t rows, int others)
      : starts(arguments.indices("links.starts").shaped(sites + 1, 1)), table(arguments.indices("links.table")) {
    starts.below(table.rows + 1);
    require(table.columns > 0 && std::is_sorted(starts.data, starts[starts.rows]), "links that are out of order");
    table.below(rows, 0, 1).below(others, 1);
  }
  const int32_t* begin(int site) const { return table[starts.data[site]]; }
  const int32_t* end(int site) const { return begin(site + 1); }
};

// A term for a general kernel. A role is the term as one of its sites sees it.
struct TermRows {
  struct Role {
    LinkTable links;
    Indices arguments;  // for each of the energy's spins: 0 for the site itself, or else its column in the link
  };
  Indices rows;
  Numbers weights;  // one, or one for each row
  std::vector<Role> roles;

  TermRows(const Arguments& term, int sites)
      : rows(term.indices("rows").below(sites)), weights(term.numbers("weights")) {
    weights.shaped(weights.rows == 1 ? 1 : rows.rows, 1);
    for (const Arguments& role : term.list("roles")) {
      const LinkTable links(role, sites, rows.rows, sites);
      roles.push_back({links, role.indices("arguments").shaped(rows.columns, 1).below(links.table.columns)});
    }
  }
  INLINE Real weight(int64_t row) const { return weights.data[weights.rows > 1 ? row : 0]; }
};

// Random numbers that replicas have in common, by SplitMix64 (Steele, Lea and Flood 2014).
struct CommonRandom {
  uint64_t state;

  INLINE uint64_t next_wide() {
    uint64_t bits = state += 0x9E3779B97F4A7C15;
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9, bits = (bits ^ bits >> 27) * 0x94D049BB133111EB;
    return bits ^ bits >> 31;
  }
  INLINE u32 next() { return next_wide() >> 32; }
};

// What every step is given. `Stored` is the type in a replica's row.
template <class Stored> struct Call {
  Matrix<Stored> children;
  Matrix<Real> results;  // a row for each, with a column for each replica
  Matrix<const Stored> population;
  Indices parents;
  Matrix<const u32> seeds;  // for each lane
  const u32* shared;
  int sites, sweeps;
  bool backwards;  // see `Sweeps` in engines/protocol.py
  Real beta;

  Call(const Arguments& arguments, int replicas_a_lane)
      : children(arguments.table<Stored>("out.children")),
        results(arguments.table<Real>("out.results")),
        population(arguments.table<const Stored>("population")),
        parents(arguments.indices("parents").shaped(children.rows, 1).below(population.rows)),
        seeds(arguments.table<const u32>("seeds").shaped((children.rows + replicas_a_lane - 1) / replicas_a_lane, 4)),
        shared(arguments.vector<const u32>("shared", 2)),
        sites(arguments.count("sites", 1, INT32_MAX / 32)),
        sweeps(arguments.count("sweeps", 0, INT32_MAX)),
        backwards(arguments.count("backwards", 0, 1)),
        beta(arguments.number("beta")) {
    require(results.columns == children.rows, "no room for the results");
    population.shaped(population.rows, children.columns);
  }
  // A tile's spare places repeat the last replica, and are dropped.
  const Stored* parent(int64_t replica) const { return population[parents.data[std::min(replica, parents.rows - 1)]]; }
  Random random(int64_t tile) const {
    Random random{};
    for (int lane = 0; lane < LANES; lane++)
      for (int i = 0; i < 4; i++) random.state[i][lane] = seeds[std::min(tile * LANES + lane, seeds.rows - 1)][i];
    return random;
  }
  // Which of so many parts comes in this place.
  INLINE int64_t in_order(int64_t number, int64_t count) const { return backwards ? count - 1 - number : number; }
  // For one move of a sweep. The way back meets the same numbers as the way there.
  INLINE CommonRandom common_random(int sweep, int64_t move) const {
    const uint64_t seed = uint64_t(shared[0]) << 32 | shared[1];
    return {CommonRandom{seed + (uint64_t(in_order(sweep, sweeps)) << 33) + move}.next_wide()};
  }
};
