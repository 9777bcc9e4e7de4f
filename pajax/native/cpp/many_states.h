// Metropolis sweeps on a byte a spin, for terms whose energies are a few levels in a small table.
#pragma once
#include <optional>

#include "lookups.h"

// A code for each replica, whatever its old one: its own random bits, or a common code if those are too large.
INLINE void propose(const Tile& tile, Random& random, Words* code) {
  for (int plane = 0; plane < tile.planes; plane++) code[plane] = random.next();
  const Words too_large = tile.too_large(code), word = random.next();
  const u32 states = tile.states;
  const Words common = ((word >> 16) * states + ((word & 0xFFFF) * states >> 16)) >> 16;
  for (int plane = 0; plane < tile.planes; plane++)
    code[plane] = chosen(too_large, code[plane], -(common >> plane & 1));
}

class ManyStates : public Sweeper {
 public:
  ManyStates(const Arguments& arguments, const Call<u32>& step, Rule rule)
      : step(step), order(arguments.indices("order").shaped(step.sites, 1).below(step.sites)) {
    std::vector<Count> counts;
    int patterns = 1;
    for (const Arguments& term : arguments.list("terms")) {
      const int reach = term.count("reach", 1, 127);  // the most that a move changes the sum of its levels
      counts.push_back({2 * reach + 1, patterns, term.number("unit")});
      for (const Arguments& role : term.list("roles")) roles.emplace_back(role, step.sites, patterns);
      no_change += reach * patterns, patterns *= 2 * reach + 1;
      require(patterns <= Chances::MOST_PATTERNS, "too many levels");
    }
    span = chances.add(counts, step.beta, rule);
    if (!arguments.has_part("ceiling")) return;
    require(counts.size() == 1, "several terms under a ceiling");
    ceiling.emplace(arguments.part("ceiling"), step, rule), unit = counts[0].slope;
  }

  void sweep(Tile& tile, Random& random, int times) override {
    codes.resize(tile.sites);
    for (int site = 0; site < tile.sites; site++) {
      for (int plane = 0; plane < 8; plane++)
        codes[site].parts[plane] = plane < tile.planes ? tile.at(site, plane) : Words{};
      codes[site].transpose();
    }
    for (int part = 0; ceiling && part < 8; part++) {
      std::vector<Words> eighth(tile.sites);
      for (int site = 0; site < tile.sites; site++) eighth[site] = codes[site].parts[part];
      slack[part] = ceiling->slack_of(eighth.data());
    }
    while (times--) sweep_bytes(tile, random);
    for (int site = 0; site < tile.sites; site++) {
      codes[site].transpose();
      for (int plane = 0; plane < tile.planes; plane++) tile.at(site, plane) = codes[site].parts[plane];
    }
  }

 private:
  // A row's level is at: the site's own code + offset + Σ stride · code of each other site.
  struct Role {
    static constexpr int MOST_ENTRIES = 64;
    LinkTable links;
    Indices strides;  // after the offset
    int entries;
    uint8_t levels[MOST_ENTRIES] = {};  // times the term's radix

    Role(const Arguments& arguments, int sites, int radix)
        : links(arguments, sites, INT32_MAX, sites),
          strides(arguments.indices("strides").shaped(links.table.columns, 1)) {
      const Indices table = arguments.indices("levels");
      require(table.rows <= MOST_ENTRIES && table.columns == 1, "too large a table");
      entries = table.rows;
      for (int i = 0; i < entries; i++) levels[i] = u32(table.data[i]) * radix;
    }
  };

  const Call<u32>& step;
  Indices order;
  std::vector<Role> roles;
  uint8_t no_change = 0;
  Chances chances;
  Chances::Span span;
  std::vector<Octet> codes;
  std::optional<AnyStates> ceiling;
  Real unit = 0;
  Wide slack[8];

  // Whether a change of levels keeps each replica of a part under the ceiling, as bytes of ones.
  INLINE Words affordable(Words change, Wide& slack) const {
    Words moves{};
    EACH_QUARTER(q) {
      const Reals cost = unit * as<Reals>(Ints(change >> 8 * q & 255)) - unit * no_change;
      const Ints accepted = as<Ints>(cost <= slack[q]);
      slack[q] -= where(accepted, cost), moves = accepted ? moves | 255u << 8 * q : moves;
    }
    return moves;
  }

  void sweep_bytes(const Tile& tile, Random& callers_random) {
    Random random = callers_random;
    for (int place = 0; place < tile.sites; place++) {
      const int site = order.data[step.in_order(place, tile.sites)];
      Octet &own = codes[site], proposed{}, patterns;
      propose(tile, random, proposed.parts);
      proposed.transpose();
      Bytes change[8];
      for (Bytes& part : change) part = Bytes{} + no_change;
      for (const Role& role : roles)
        for (const int32_t *link = role.links.begin(site), *end = role.links.end(site); link < end;
             link += role.strides.rows) {
          Words rest[8];  // no byte carries into the next, so whole words can be multiplied
#pragma GCC unroll 8
          for (Words& part : rest) part = Words{} + u32(role.strides.data[0]) * 0x01010101;
          for (int spin = 1; spin < role.strides.rows; spin++)
#pragma GCC unroll 8
            for (int part = 0; part < 8; part++)
              rest[part] += codes[link[spin]].parts[part] * u32(role.strides.data[spin]);
          with_constant<Role::MOST_ENTRIES / CHUNK>(in_whole_chunks(role.entries) / CHUNK, [&](auto chunks) INLINED {
#pragma GCC unroll 8
            for (int part = 0; part < 8; part++)
              change[part] += looked_up(role.levels, chunks * CHUNK, Bytes(rest[part] + proposed.parts[part])) -
                              looked_up(role.levels, chunks * CHUNK, Bytes(rest[part] + own.parts[part]));
          });
        }
      if (ceiling) {
#pragma GCC unroll 8
        for (int part = 0; part < 8; part++)
          own.parts[part] = chosen(affordable(Words(change[part]), slack[part]), own.parts[part], proposed.parts[part]);
        continue;
      }
      for (int part = 0; part < 8; part++) patterns.parts[part] = Words(change[part]);
      const Words moves = chances.accepted(span, patterns, random);
#pragma GCC unroll 8
      for (int part = 0; part < 8; part++) {
        const auto stays = Bytes(moves & Octet::bits_of_part(part)) == 0;
        own.parts[part] = chosen(Words(stays), proposed.parts[part], own.parts[part]);
      }
    }
    callers_random = random;
  }
};
