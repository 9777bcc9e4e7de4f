// Sweeps for H = -Σ J Π σ. A field is a product with the ghost, which stays up.
//
// Each site sorts its products by |J|, and counts the broken ones of each size. With one size it compares planes of
// bits, with a few it looks the chance up, and with many it adds up floats.
#pragma once
#include "acceptance.h"
#include "tile.h"

class TwoStates : public Sweeper {
 public:
  TwoStates(const Arguments& arguments, const Call<u32>& step, Rule rule) : rule(rule), beta(step.beta) {
    const Numbers couplings = arguments.numbers("couplings");
    const LinkTable links(arguments, step.sites, couplings.rows * couplings.columns, step.sites + 1);
    others = links.table.columns - 1;
    require(others > 0, "products of one spin");
    const Indices order = arguments.indices("order").shaped(step.sites, 1).below(step.sites);
    if (!step.sweeps) return;
    visits.reserve(step.sites), factors.reserve(links.table.rows * others);
    for (int place = 0; place < step.sites; place++)
      plan(order.data[step.in_order(place, step.sites)], links, couplings.data);
  }

  void sweep(Tile& tile, Random& random, int times) override {
    while (times--) sweep_once(tile, random);
  }

 private:
  void sweep_once(Tile& tile, Random& callers_random) const {
    Cursor at{&tile.at(0), visits.data(), factors.data(), widths.data(), strengths.data(), callers_random};
    while (at.visit < visits.data() + visits.size())
      if (at.visit->method == LOOKED_UP)
        while_alike(at, [&](Cursor& at, Words own) INLINED { return looked_up(at, own); });
      else if (at.visit->method == SUMMED)
        while_alike(at, [&](Cursor& at, Words own) INLINED { return summed(at, own); });
      else if (others > 1)
        while_alike(at, [&](Cursor& at, Words own) INLINED { return compared(at, own, at.visit->method, others); });
      else
        with_constant<MOST_COMPARED>(at.visit->method, [&](auto pairs) {
          while_alike(at, [&](Cursor& at, Words own) INLINED { return compared(at, own, pairs, 1); });
        });
    callers_random = at.random;
  }

  static constexpr int MOST_COMPARED = 7, AT_ONCE = LANES == 16 ? 16 : 8;
  static constexpr int LOOKED_UP = 0, SUMMED = -1;  // any other method is the number of products, all of one size
  struct Visit {
    int site, method, parts;  // sizes, products or thresholds, as the method needs
    Chances::Span span;
  };
  struct Factor {
    int site;
    u32 sign;
  };
  // A sweep reads each of the tables from its beginning to its end.
  struct Cursor {
    Words* spins;
    const Visit* visit;
    const Factor* factor;
    const int* width;
    const Real* strength;
    Random random;

    INLINE Words next_broken(Words own, int others) {
      for (int i = 0; i < others; i++, factor++) own ^= spins[factor->site] ^ factor->sign;
      return own;
    }
    template <int Digits> INLINE void count_broken(Words own, int products, int others, Words* result) {
      Words digits[Digits] = {};
      if (products % 2) digits[0] = next_broken(own, others);
#pragma GCC unroll 3
      for (int pair = 0; pair < products / 2; pair++) {
        const Words first = next_broken(own, others);
        Words carry = add_bits(digits[0], first, next_broken(own, others));
        for (int d = 1; d < Digits; d++) carry = add_bits(digits[d], carry, Words{});
      }
      for (int d = 0; d < Digits; d++) result[d] = digits[d];
    }
  };

  Rule rule;
  Real beta;
  int others;
  Chances chances;
  std::vector<Visit> visits;
  std::vector<Factor> factors;
  std::vector<int> widths;
  std::vector<Real> strengths;
  std::vector<Threshold> thresholds;  // one for each entry of `chances`, where sites compare
  std::vector<Count> counts;

  template <class Flips> __attribute__((noinline)) void while_alike(Cursor& callers, Flips flips_of) const {
    Cursor at = callers;  // in registers
    const Visit* const end = visits.data() + visits.size();
    for (const int method = at.visit->method; at.visit < end && at.visit->method == method; at.visit++) {
      const Words own = at.spins[at.visit->site];
      at.spins[at.visit->site] = own ^ flips_of(at, own);
    }
    callers = at;
  }
  // Lazy Metropolis leaves a lane as it is once in so many visits.
  INLINE Words tried(Words flips, Words random) const {
    return rule == LAZY_METROPOLIS ? flips & Words(random % VISITS_A_REST != 0) : flips;
  }

  // The fewer products are broken, the more a flip costs. So the first few counts are all that need a comparison.
  INLINE Words compared(Cursor& at, Words own, int products, int others) const {
    Words digits[3], flips = ~Words{};
    at.count_broken<3>(own, products, others, digits);
    const Uniform uniform(at.random);
#pragma GCC unroll 8
    for (int count = 0; count <= MOST_COMPARED; count++) {
      if (count == at.visit->parts) break;
      Words unconcerned = uniform.below(thresholds[at.visit->span.begin + count]);
      for (int d = 0; d < 3; d++) unconcerned |= digits[d] ^ filled(count >> d & 1);
      flips &= unconcerned;
    }
    return tried(flips, uniform.shared);
  }

  INLINE Words looked_up(Cursor& at, Words own) const {
    Octet patterns{};
    Words* digit = patterns.parts;
    const int* const end = at.width + at.visit->parts;
    if (at.visit->span.size == 1 << at.visit->parts) {  // each product has a size of its own, as with real couplings
#pragma GCC unroll 8
      for (int part = 0; part < 8; part++)
        if (part < at.visit->parts) patterns.parts[part] = at.next_broken(own, others);
      at.width = end;
    }
    for (; at.width < end; digit += bit_length(*at.width++))
      if (*at.width == 1) *digit = at.next_broken(own, others);
      else if (*at.width < 8)
        with_constant<3>(bit_length(*at.width),
                         [&](auto length) INLINED { at.count_broken<length>(own, *at.width, others, digit); });
      else {
        Words wide[8];
        at.count_broken<8>(own, *at.width, others, wide);
        std::copy_n(wide, bit_length(*at.width), digit);
      }
    patterns.transpose();
    const Words flips = chances.accepted(at.visit->span, patterns, at.random);
    return rule == LAZY_METROPOLIS ? tried(flips, at.random.next()) : flips;
  }

  INLINE Words summed(Cursor& at, Words own) const {
    Words flips{};
    const Factor* const first = at.factor;
    for (int part = 0; part < 32; part += AT_ONCE) {
      Reals broken[AT_ONCE] = {};
      Real whole = 0;
      at.factor = first;
      for (int link = 0; link < at.visit->parts; link++) {
        const Words bits = at.next_broken(own, others) >> part;
        whole += at.strength[link];
#pragma GCC unroll 16
        for (int bit = 0; bit < AT_ONCE; bit++)
          broken[bit] = plus_where((bits & 1u << bit) != 0, broken[bit], at.strength[link]);
      }
      for (int bit = 0; bit < AT_ONCE; bit++) {
        const Floats chance = acceptance(as<Floats>((whole - 2 * broken[bit]) * (2 * beta)), rule);
        flips |= Words(at.random.uniform() <= chance) & 1u << (part + bit);
      }
    }
    at.strength += at.visit->parts;
    return tried(flips, at.random.next());
  }

  void plan(int site, const LinkTable& links, const Real* couplings) {
    const auto each_link = [&](auto use) {
      for (const int32_t *link = links.begin(site), *end = links.end(site); link < end; link += others + 1)
        if (std::abs(couplings[*link]) > 0) use(link, -4 * std::abs(couplings[*link]));
    };
    const auto add_factors = [&](const int32_t* link) {
      for (int i = 1; i <= others; i++) factors.push_back({link[i], filled(i == 1 && couplings[*link] < 0)});
    };
    counts.clear();
    each_link([&](const int32_t*, Real slope) {
      auto same = std::find_if(counts.begin(), counts.end(), [&](const Count& count) { return count.slope == slope; });
      if (same != counts.end()) same->values++;
      else if (counts.size() <= 8) counts.push_back({2, 0, slope});
    });
    int digits = 0;
    for (Count& count : counts) count.radix = 1 << std::min(digits, 8), digits += bit_length(count.values - 1);

    if (digits > 8) {
      const size_t before = strengths.size();
      each_link([&](const int32_t* link, Real slope) { add_factors(link), strengths.push_back(slope / -4); });
      return visits.push_back({site, SUMMED, int(strengths.size() - before), {}});
    }
    for (const Count& count : counts)
      each_link([&](const int32_t* link, Real slope) { slope == count.slope ? add_factors(link) : void(); });
    const Chances::Span span = chances.add(counts, beta, rule);
    if (counts.size() != 1 || span.size > MOST_COMPARED + 1) {
      for (const Count& count : counts) widths.push_back(count.values - 1);
      return visits.push_back({site, LOOKED_UP, int(counts.size()), span});
    }
    if (!visits.empty() && visits.back().span.begin == span.begin && visits.back().method > 0) {
      visits.push_back(visits.back()), visits.back().site = site;
      return;
    }
    int uncertain = 0;
    thresholds.resize(span.begin, Threshold(1));
    for (; uncertain < span.size && chances.of_pattern(span, uncertain) < 1; uncertain++)
      thresholds.emplace_back(chances.of_pattern(span, uncertain));
    visits.push_back({site, span.size - 1, uncertain, span});
  }
};
