// Wolff's cluster (Phys. Rev. Lett. 62, 361, 1989) as a flood fill, with a bit of a `Word` for each replica.
#pragma once
#include "tables.h"

template <class Word> class Clusters {
 public:
  Indices bonds;
  Numbers gaps;  // what it costs to break each bond; negative if it prefers unlike spins
  bool allowed;
  std::vector<Word> open, members;

  Clusters(const Arguments& arguments, int sites)
      : bonds(arguments.indices("bonds").below(sites)),
        gaps(arguments.numbers("gaps").shaped(bonds.rows, 1)),
        allowed(arguments.count("allowed", 0, 1)),
        open(bonds.rows),
        members(sites),
        links(arguments, sites, bonds.rows, sites),
        waiting(sites) {
    bonds.shaped(bonds.rows, 2), links.table.shaped(links.table.rows, 2);
  }

  // From one random site along the open bonds. Passes go back and forth, and visit only where something may change.
  void grow(CommonRandom random) {
    const int sites = members.size(), seed = uint64_t(random.next()) * sites >> 32;
    std::fill(members.begin(), members.end(), Word{});
    members[seed] = ~Word{};
    wake_around(seed, true);
    for (bool grown = true, forwards = true; std::exchange(grown, false); forwards = !forwards)
      for (int i = 0; i < sites; i++) {
        const int site = forwards ? i : sites - 1 - i;
        if (!std::exchange(waiting[site], Waiting{}).is_set) continue;
        Word found = members[site];
        for (const int32_t *link = links.begin(site), *end = links.end(site); link < end; link += 2)
          found |= open[link[0]] & members[link[1]];
        const bool changed = any(found ^ members[site]);
        members[site] = found, grown |= changed;
        wake_around(site, changed);
      }
  }

 private:
  struct Waiting {
    bool is_set = false;
  };
  LinkTable links;
  std::vector<Waiting> waiting;

  // With no branch, which could not be predicted at a critical point.
  INLINE void wake_around(int site, bool changed) {
    for (const int32_t *link = links.begin(site), *end = links.end(site); link < end; link += 2)
      waiting[link[1]].is_set |= changed;
  }
};
