// Loops that keep an ice rule, as models/moves/loop.py explains them. Each replica walks its own, one after another.
//
// An attempt is long or short at random, and each kind keeps detailed balance. So a sweep is its own reverse.
#pragma once
#include "lookups.h"

// The place of the n-th set bit of each byte.
constexpr struct SetBits {
  uint8_t nth[256][8] = {};
  constexpr SetBits() {
    for (int byte = 0; byte < 256; byte++)
      for (int bit = 0, found = 0; bit < 8; bit++)
        if (byte >> bit & 1) nth[byte][found++] = bit;
  }
} SET_BITS;

INLINE int nth_set_bit(u32 word, int n) {
  int skipped = 0;
  for (; word >> 8 && n >= __builtin_popcount(word & 255); word >>= 8, skipped += 8)
    n -= __builtin_popcount(word & 255);
  return skipped + SET_BITS.nth[word & 255][n];
}

INLINE int below(Generator<u32>& random, u32 limit) { return uint64_t(random.next()) * limit >> 32; }

// The walks of one replica.
class Walker {
 public:
  Walker(const Arguments& arguments, int sites)
      : longest(arguments.count("longest_walk", 1, INT32_MAX)), turned_in(sites) {
    const Indices rows = arguments.indices("rows").below(sites);
    const int64_t count = rows.rows * rows.columns;
    const Indices negative = arguments.indices("negative").shaped(rows.rows, rows.columns).below(2);
    const Indices partners = arguments.indices("partners").shaped(count, 1).below(count);
    require(count > 0 && rows.columns <= 32, "no rows, or too long ones");
    width = rows.columns, fluxes.resize(rows.rows), entered.resize(2 * rows.rows), path.resize(longest);
    for (int place = 0; place < count; place++) {
      const int far = partners.data[place];
      places.push_back({rows.data[place], negative.data[place], place / width, far / width, 1u << place % width,
                        1u << far % width, filled(negative.data[place] != negative.data[far])});
    }
  }

  template <class CodeOf> void begin_replica(CodeOf code_of) {
    std::fill(fluxes.begin(), fluxes.end(), 0);
    for (const Place& place : places) fluxes[place.row] |= place.bit & filled(code_of(place.site) != place.negative);
  }

  // Gives the places at which a closed loop leaves its rows, or none. A long one may follow a site more than once.
  template <bool Long> std::pair<const int32_t*, const int32_t*> walk(Generator<u32>& callers_random) {
    Generator<u32> random = callers_random;  // in registers
    const int start = below(random, entered.size()), most = longest, row_width = width;
    const uint64_t number = ++walks;
    const u32 all = ~0u >> (32 - row_width);
    int row = start / 2, steps = 0, tail = -1;
    u32 flux = filled(start % 2), entrance = 0;
    entered[start] = {number, 0};
    while (tail < 0 && steps < most) {
      const u32 exits = (fluxes[row] ^ flux) & all & ~entrance;
      if (!exits) break;
      const int exit = row * row_width + nth_set_bit(exits, below(random, __builtin_popcount(exits)));
      const Place& place = places[exit];
      if (!Long && std::exchange(turned_in[place.site], number) == number) break;
      row = place.far_row, entrance = place.far_bit, flux = ~flux ^ place.twist;
      turn(exit), path[steps++] = exit;
      Entry& entry = entered[2 * row + (flux & 1)];
      if (entry.walk == number) tail = entry.steps;
      else if (!Long) entry = {number, steps};
    }
    for (int step = 0; step < steps; step++) turn(path[step]);
    callers_random = random;
    return {path.data() + (tail < 0 ? steps : tail), path.data() + steps};
  }

  INLINE void turn(int place) {
    const Place own = places[place];
    fluxes[own.row] ^= own.bit, fluxes[own.far_row] ^= own.far_bit;
  }
  INLINE int site_at(int place) const { return places[place].site; }

 private:
  struct Place {
    int site, negative, row, far_row;  // and the row at the site's other end
    u32 bit, far_bit;                  // in their `fluxes`
    u32 twist;                         // all ones if the two ends have opposite signs
  };
  struct Entry {
    uint64_t walk;
    int steps;
  };
  int width, longest;
  std::vector<Place> places;
  std::vector<u32> fluxes;          // of each row, a bit for each place
  std::vector<Entry> entered;       // for each row and flux
  std::vector<uint64_t> turned_in;  // the latest walk along each site
  std::vector<int32_t> path;
  uint64_t walks = 0;
};

class IceLoops : public AnyStates {
 public:
  IceLoops(const Arguments& arguments, const Call<u32>& step, Rule rule)
      : AnyStates(arguments, step, rule),
        walker(arguments, step.sites),
        attempts(arguments.count("attempts", 1, INT32_MAX / SWEEPS_A_LONG_LOOP)),
        couplings(arguments.numbers("couplings")),
        links(arguments, step.sites, couplings.rows * couplings.columns, step.sites + 1),
        codes(step.sites),
        spins(step.sites + 1, 1),
        turned(step.sites),
        numbers(step.sites),
        all_fields(dense.size(), std::vector<Wide>(dense.empty() ? 0 : step.sites)),
        fields(dense.size(), std::vector<Real>(step.sites)) {
    links.table.shaped(links.table.rows, 2);
    for (const DenseCodes& term : dense) require(term.features == 1, "several features of two states");
  }

 private:
  // A long loop takes as long as all the short ones of a sweep, and is seldom accepted unless it costs nothing.
  static constexpr int SWEEPS_A_LONG_LOOP = 2;
  Walker walker;
  int attempts;
  Numbers
      couplings;  // of the terms that are -Σ J σ σ, in which the ghost's σ = 1 makes a field. All others are looked up
  LinkTable links;
  std::vector<int32_t> codes;  // of one replica
  std::vector<Real> spins;     // the same as σ
  std::vector<Real> turned;    // σ of the loop's sites
  std::vector<int32_t> loop, numbers;
  std::vector<std::vector<Wide>> all_fields;  // of each dense term: in the eighth, and in one replica
  std::vector<std::vector<Real>> fields;

  // The sites that a walk turns an odd number of times, which are then numbered from 1.
  void find_loop(const int32_t* begin, const int32_t* end) {
    loop.clear();
    for (const int32_t* place = begin; place < end; place++) numbers[walker.site_at(*place)] ^= -1;
    for (const int32_t* place = begin; place < end; place++)
      if (const int site = walker.site_at(*place); numbers[site] < 0) loop.push_back(site), numbers[site] = loop.size();
  }

  // With the loop's own spins set to 0, its bonds to itself drop out, as they do not change.
  Real cost_of_pairs() {
    Real cost = 0;
    for (size_t i = 0; i < loop.size(); i++) turned[i] = std::exchange(spins[loop[i]], 0);
    for (size_t i = 0; i < loop.size(); i++) {
      Real field = 0;
      for (const int32_t *link = links.begin(loop[i]), *end = links.end(loop[i]); link < end; link += 2)
        field += couplings.data[link[0]] * spins[link[1]];
      cost += 2 * turned[i] * field;
    }
    for (size_t i = 0; i < loop.size(); i++) spins[loop[i]] = turned[i];
    return cost;
  }

  // The change of its feature when a spin with σ = 1 turns.
  static INLINE Real step_of(const DenseCodes& term) { return term.feature_of(1) - term.feature_of(0); }

  Real cost_of_dense(const DenseCodes& term, const Real* own_fields) const {
    Real linear = 0, among = 0;
    for (size_t i = 0; i < loop.size(); i++) {
      const Real* const row = term.couplings_of(loop[i]);
      Real even = 0, odd = 0;  // which do not wait for each other
      // The site itself may be among the earlier ones, since it has no coupling to itself.
      for (size_t earlier = 0; earlier < i; earlier += 2)
        even += row[loop[earlier]] * turned[earlier], odd += row[loop[earlier + 1]] * turned[earlier + 1];
      linear += turned[i] * own_fields[loop[i]], among += turned[i] * (even + odd);
    }
    return step_of(term) * (linear + step_of(term) * term.scale() * among);
  }

  void turn_loop() {
    for (const int site : loop) {
      for (size_t t = 0; t < dense.size(); t++) {
        const Real *const row = dense[t].couplings_of(site),
                          change = dense[t].scale() * step_of(dense[t]) * spins[site];
        Real* const own = fields[t].data();
        for (int other = 0, sites = step.sites; other < sites; other++) own[other] += change * row[other];
      }
      codes[site] ^= 1, spins[site] = -spins[site];
    }
  }

  void sweep_replica(Generator<u32> random, Real slack, int times) {
    walker.begin_replica([&](int site) { return codes[site]; });
    for (int64_t attempt = 0; attempt < int64_t(times) * attempts; attempt++) {
      const auto [begin, end] =
          below(random, SWEEPS_A_LONG_LOOP * attempts) ? walker.walk<false>(random) : walker.walk<true>(random);
      find_loop(begin, end);
      Real cost = cost_of_pairs();
      for (const Lookup& lookup : lookups) cost += lookup.cost_of_flips(codes.data(), loop, numbers.data());
      for (size_t t = 0; t < dense.size(); t++) cost += cost_of_dense(dense[t], fields[t].data());
      if (under_ceiling ? cost <= slack : cost <= 0 || (random.next() + 0.5f) * 0x1p-32f <= std::exp(-beta * cost)) {
        turn_loop(), slack -= cost;
        for (const int32_t* place = begin; place < end; place++) walker.turn(*place);
      }
      for (const int site : loop) numbers[site] = 0;
    }
  }

  void sweep_eighth(const Tile&, int part, Random& random, int times) override {
    uint8_t* const bytes = reinterpret_cast<uint8_t*>(eighths[part]);
    const Wide slack = under_ceiling ? slack_of(eighths[part]) : Wide{};
    const int sites = step.sites;
    for (size_t t = 0; t < dense.size(); t++) dense[t].all_gradients(dense[t].values.data(), all_fields[t].data());
    for (int q = 0; q < QUARTERS; q++) {
      const Words high = random.next(), low = random.next();
      for (int lane = 0; lane < LANES; lane++) {
        uint8_t* const own = bytes + QUARTERS * lane + q;
        CommonRandom seeds{uint64_t(high[lane]) << 32 | low[lane]};
        for (int site = 0; site < sites; site++)
          codes[site] = own[site * sizeof(Words)], spins[site] = 1 - 2 * codes[site];
        for (size_t t = 0; t < dense.size(); t++)
          for (int site = 0; site < sites; site++) fields[t][site] = all_fields[t][site][q][lane];
        sweep_replica({{seeds.next(), seeds.next(), seeds.next(), seeds.next()}}, slack[q][lane], times);
        const int32_t* const swept = codes.data();
        for (int site = 0; site < sites; site++) own[site * sizeof(Words)] = swept[site];
      }
    }
  }
};
