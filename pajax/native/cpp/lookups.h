// The general kernel for discrete spins. A row's energy is at offset + Σ stride · code of a table.
#pragma once
#include "acceptance.h"
#include "dense.h"

// Tables of up to eight vectors are looked up by permuting those, and longer ones entry by entry.
#if defined(__AVX2__)
constexpr int MOST_PERMUTED = sizeof(Real) == 4 ? 8 * LANES : 0;
#else
constexpr int MOST_PERMUTED = 0;
#endif

// By the low bits of each index.
template <int Entries> INLINE Reals permuted(const Real* table, Words index) {
  if constexpr (Entries > (LANES == 16 ? 32 : 8))
    return either((index & Entries / 2) != 0, permuted<Entries / 2>(table + Entries / 2, index),
                  permuted<Entries / 2>(table, index));
#if defined(__AVX512BW__)
  else if constexpr (Entries == 32)
    return as<Reals>(_mm512_permutex2var_ps(_mm512_loadu_ps(table), __m512i(index), _mm512_loadu_ps(table + 16)));
  else return as<Reals>(_mm512_maskz_permutexvar_ps(0xFFFF, __m512i(index), _mm512_loadu_ps(table)));
#elif defined(__AVX2__)
  else return as<Reals>(_mm256_permutevar8x32_ps(_mm256_loadu_ps((const float*)table), __m256i(index)));
#endif
}

// A place in a table for each replica of an eighth: a byte if the table is permuted, and else a word.
template <int Entries> struct Places {
  static constexpr int PARTS = Entries ? 1 : QUARTERS;
  Words parts[PARTS];

  INLINE explicit Places(u32 offset) {
    for (Words& part : parts) part = Words{} + offset * (Entries ? 0x01010101 : 1);
  }
  // Whole words are multiplied, since no byte of the final sum carries into the next.
  INLINE Places plus(Words codes, u32 stride) const {
    Places sum = *this;
    for (int q = 0; q < PARTS; q++) sum.parts[q] += (Entries ? codes : codes >> 8 * q & 255) * stride;
    return sum;
  }
  INLINE Places plus(Places other) const {
    for (int q = 0; q < PARTS; q++) other.parts[q] += parts[q];
    return other;
  }
  INLINE Reals in(const Real* table, u32 entries, int quarter) const {
    if constexpr (Entries) return permuted<Entries>(table, parts[0] >> 8 * quarter);
    else {
      const Words index = parts[quarter] < entries ? parts[quarter] : Words{};
      Reals found;
      for (int lane = 0; lane < LANES; lane++) found[lane] = table[index[lane]];
      return found;
    }
  }
};

// Terms on the same rows, with a table each; or one term with a table for each row.
class Lookup {
 public:
  Lookup(const Arguments& arguments, int sites)
      : term(arguments, sites),
        tables(arguments.numbers("tables")),
        strides(arguments.indices("strides").shaped(term.rows.columns, 1)),
        offset(arguments.count("offset", 0, 127)),
        entries(arguments.count("entries", 1, tables.columns)),
        by_row(arguments.count("by_row", 0, 1)) {
    if (by_row) tables.shaped(term.rows.rows, tables.columns);
    const int vectors = bit_length((entries - 1) / LANES);
    size = entries <= MOST_PERMUTED && LANES << vectors <= tables.columns ? 1 + vectors : GATHERED;
    require(tables.rows > 0, "no table");
    for (const auto& role : term.roles) {
      role_strides.emplace_back(role.links.table.columns);
      for (int spin = 0; spin < strides.rows; spin++)
        role_strides.back()[role.arguments.data[spin]] += strides.data[spin];
    }
  }
  int count() const { return by_row ? 1 : tables.rows; }

  // Adds what it costs to change one site. Where several change, `places` numbers them from 1 and `all` has their new
  // codes. A row then counts once, at its first such site, so a penalty that both states avoid rounds nothing.
  template <bool Several = false>
  INLINE void add_cost(const Words* codes, int site, Words to, Wide& cost, const int32_t* places = nullptr,
                       const Words* all = nullptr) const {
    with_size([&](auto start) INLINED {
      for (size_t role = 0; role < term.roles.size(); role++) {
        const LinkTable& links = term.roles[role].links;
        const u32* const stride = role_strides[role].data();
        const auto before = start.plus(codes[site], stride[0]), after = start.plus(to, stride[0]);
        const auto add_links = [&](auto columns) INLINED {
          for (const int32_t *link = links.begin(site), *end = links.end(site); link < end; link += columns) {
            decltype(start) rest(0);
            int others = 0;
            for (int spin = 1; spin < columns; spin++) {
              rest = rest.plus(codes[link[spin]], stride[spin]);
              if (Several) others |= places[link[spin]];
            }
            auto changed = rest;
            if (__builtin_expect(others, 0)) {
              bool counted = false;
              changed = decltype(start)(0);
              for (int spin = 1; spin < columns; spin++) {
                const int place = places[link[spin]];
                counted |= place && place < places[site];
                changed = changed.plus(place ? all[place - 1] : codes[link[spin]], stride[spin]);
              }
              if (counted) continue;
            }
            const Real *const table = tables[by_row * link[0]], weight = term.weight(link[0]);
            EACH_QUARTER(q)
            cost[q] += weight * (after.plus(changed).in(table, entries, q) - before.plus(rest).in(table, entries, q));
          }
        };
        links.table.columns == 2 ? add_links(std::integral_constant<int, 2>{}) : add_links(int(links.table.columns));
      }
    });
  }

  // What it costs one replica to flip these sites with two states, which `places` numbers from 1.
  Real cost_of_flips(const int32_t* codes, const std::vector<int32_t>& sites, const int32_t* places) const {
    Real cost = 0;
    for (size_t role = 0; role < term.roles.size(); role++) {
      const LinkTable& links = term.roles[role].links;
      const u32* const stride = role_strides[role].data();
      const auto add_links = [&](auto columns) INLINED {
        for (const int site : sites)
          for (const int32_t *link = links.begin(site), *end = links.end(site); link < end; link += columns) {
            u32 before = offset + codes[site] * stride[0], after = offset + (codes[site] ^ 1) * stride[0];
            bool counted = false;
            for (int spin = 1; spin < columns; spin++) {
              const u32 code = codes[link[spin]], place = places[link[spin]];
              before += code * stride[spin], after += (code ^ (place != 0)) * stride[spin];
              counted |= place - 1 < u32(places[site] - 1);
            }
            const Real* const table = tables[by_row * link[0]];
            const u32 last = entries - 1;
            cost += term.weight(link[0]) *
                    (table[std::min(counted ? before : after, last)] - table[std::min(before, last)]);
          }
      };
      links.table.columns == 2 ? add_links(std::integral_constant<int, 2>{}) : add_links(int(links.table.columns));
    }
    return cost;
  }

  // Hands `add(table, sum)` the total of each table, in short sums.
  template <class Add> void add_up(const Words* codes, Add add) const {
    with_size([&](auto start) {
      std::vector<decltype(start)> places(SHORT, start);
      for (int64_t first = 0; first < term.rows.rows; first += SHORT) {
        const int some = std::min<int64_t>(SHORT, term.rows.rows - first);
        for (int i = 0; i < some; i++) {
          auto place = start;
          for (int spin = 0; spin < strides.rows; spin++)
            place = place.plus(codes[term.rows[first + i][spin]], strides.data[spin]);
          places[i] = place;
        }
        for (int table = 0; table < count(); table++) {
          Wide sum{};
          for (int i = 0; i < some; i++) EACH_QUARTER(q)
          sum[q] += term.weight(first + i) * places[i].in(tables[by_row ? first + i : table], entries, q);
          add(table, sum);
        }
      }
    });
  }

 private:
  static constexpr int GATHERED = 5, SHORT = 128;
  TermRows term;
  Numbers tables;
  Indices strides;
  int offset, entries, by_row, size;
  std::vector<std::vector<u32>> role_strides;

  template <class Function> INLINE void with_size(Function function) const {
    if constexpr (MOST_PERMUTED)
      with_constant<GATHERED>(
          size, [&](auto size) INLINED { function(Places<size == GATHERED ? 0 : LANES / 2 << size>(offset)); });
    else function(Places<0>(offset));
  }
};

// A dense term of discrete spins, with the features of an eighth's sites.
class DenseCodes : public DenseTerm {
 public:
  std::vector<Wide> values;

  DenseCodes(const Arguments& arguments, int sites, int states)
      : DenseTerm(arguments, sites),
        values(int64_t(sites) * features),
        by_code(arguments.numbers("features")),
        states(states) {
    require(by_code.rows == features && by_code.columns >= std::max(states, LANES), "too few features");
  }
  Real feature_of(int code) const { return by_code[0][code]; }

  void read(const Words* codes) {
    for (size_t site = 0; site < values.size() / features; site++)
      for (int f = 0; f < features; f++) values[site * features + f] = looked_up(f, codes[site]);
  }
  // The later sites of the block see this change, until it is settled.
  INLINE void add_cost(int place, int site, Words to, Wide& cost) {
    Wide gradient[MOST_FEATURES], *const change = change_at(place);
    gradient_at(place, gradient);
    for (int f = 0; f < features; f++) {
      const Wide then = looked_up(f, to);
      EACH_QUARTER(q) change[f][q] = then[q] - values[site * features + f][q], cost[q] += change[f][q] * gradient[f][q];
    }
  }
  INLINE void settle(int place, int site, Words codes) {
    for (int f = 0; f < features; f++) {
      const Wide then = looked_up(f, codes);
      EACH_QUARTER(q) change_at(place)[f][q] = then[q] - values[site * features + f][q];
      values[site * features + f] = then;
    }
  }

 private:
  Numbers by_code;
  int states;

  INLINE Wide looked_up(int feature, Words codes) const {
    Wide found;
    const auto look_up = [&](auto start) INLINED {
      EACH_QUARTER(q) found[q] = start.plus(codes, 1).in(by_code[feature], states, q);
    };
    states <= LANES ? look_up(Places<MOST_PERMUTED ? LANES : 0>(0)) : look_up(Places<0>(0));
    return found;
  }
};

class AnyStates : public Sweeper {
 public:
  AnyStates(const Arguments& arguments, const Call<u32>& step, Rule rule)
      : step(step), rule(rule), beta(step.beta), under_ceiling(arguments.count("under_ceiling", 0, 1)) {
    for (const Arguments& group : arguments.list("groups")) lookups.emplace_back(group, step.sites);
    for (const Arguments& term : arguments.list("dense"))
      dense.emplace_back(term, step.sites, arguments.count("states", 2, 1 << MOST_PLANES));
  }

  // How far each replica of an eighth is below the ceiling. One that is above it stays as it is.
  Wide slack_of(const Words* codes) const {
    Wide slack{};
    for (const Lookup& lookup : lookups)
      lookup.add_up(codes, [&](int, const Wide& sum) { EACH_QUARTER(q) slack[q] -= sum[q]; });
    EACH_QUARTER(q) slack[q] = slack[q] < beta ? Reals{} - INFINITY : slack[q] - beta;
    return slack;
  }

  void sweep(Tile& tile, Random& random, int times) override {
    eighths.read(tile);
    for (int part = 0; part < 8; part++) {
      for (DenseCodes& term : dense) term.read(eighths[part]);
      sweep_eighth(tile, part, random, times);
    }
    eighths.write(tile);
  }

 protected:
  const Call<u32>& step;
  Rule rule;
  Real beta;  // or minus the ceiling
  bool under_ceiling;
  std::vector<Lookup> lookups;
  std::vector<DenseCodes> dense;
  Eighths eighths;

  virtual void sweep_eighth(const Tile& tile, int part, Random& random, int times) {
    under_ceiling ? sweep_sites<true>(tile, eighths[part], random, times)
                  : sweep_sites<false>(tile, eighths[part], random, times);
  }

  // The bytes of the replicas that have `tried` and accept. The quarters read one random word, each from another byte
  // on.
  template <bool UnderCeiling> INLINE Words paid(const Wide& cost, Wide& slack, Words word, Words tried) const {
    Words moves{};
    EACH_QUARTER(q) {
      const Ints accepted =
          UnderCeiling ? as<Ints>(cost[q] <= slack[q]) & ((tried >> 8 * q & 1) != 0)
                       : uniform_of(q ? rotated(word, 8 * q) : word) <= acceptance(as<Floats>(beta * cost[q]), rule);
      if (UnderCeiling) slack[q] -= where(accepted, cost[q]);
      moves = accepted ? moves | 255u << 8 * q : moves;
    }
    return moves & tried;
  }

 private:
  // A random byte gives a jump around the circle of states and its direction, so the way back is as likely.
  static INLINE Words stepped(Words old, Words random, uint8_t states, bool lazy) {
    typedef uint16_t Halves __attribute__((vector_size(sizeof(Words))));
    if (states == 2) return old ^ (Words(Bytes(random) >= uint8_t(lazy * 256 / VISITS_A_REST)) & 0x01010101);
    const Halves even = Halves(random) & 127, odd = Halves(random) >> 8 & 127;
    const Bytes jump = Bytes(even * states >> 7 | odd * states >> 7 << 8);
    const Bytes sum = Bytes(old) + (Bytes(random) > 127 ? jump : states - jump);
    return Words(sum >= states ? sum - states : sum);
  }

  template <bool UnderCeiling> void sweep_sites(const Tile& tile, Words* codes, Random& callers_random, int times) {
    Random random = callers_random;
    Wide slack = UnderCeiling ? slack_of(codes) : Wide{};
    while (times--)
      for (int place = 0; place < tile.sites; place++) {
        const int site = step.in_order(place, tile.sites);
        const Words to = stepped(codes[site], random.next(), tile.states, rule == LAZY_METROPOLIS);
        const Words word = UnderCeiling ? to : random.next();
        Wide cost{};
        for (const Lookup& lookup : lookups) lookup.add_cost(codes, site, to, cost);
        for (DenseCodes& term : dense) {
          int32_t block[DenseTerm::BLOCK];
          if (place % DenseTerm::BLOCK == 0)
            term.begin_block(term.values.data(), block, block_from(step, place, block));
          term.add_cost(place % DenseTerm::BLOCK, site, to, cost);
        }
        codes[site] = chosen(paid<UnderCeiling>(cost, slack, word, ~Words{}), codes[site], to);
        for (DenseCodes& term : dense) term.settle(place % DenseTerm::BLOCK, site, codes[site]);
      }
    callers_random = random;
  }
};
