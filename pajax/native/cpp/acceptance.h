// Accept or reject for a whole tile at once, where the cost of a move takes few values.
#pragma once
#include "bytes.h"

enum Rule { METROPOLIS, HEAT_BATH, LAZY_METROPOLIS };
constexpr u32 VISITS_A_REST = 8;

INLINE Floats acceptance(Floats beta_cost, Rule rule) {
  if (rule != HEAT_BATH) return chance_of(-beta_cost);
  const Floats there = chance_of(-beta_cost), here = chance_of(beta_cost);
  return there / (there + here);
}

// Each bit of each byte, spread over a word.
constexpr struct Spread {
  u32 bits[256][8] = {};
  constexpr Spread() {
    for (int byte = 0; byte < 256; byte++)
      for (int bit = 0; bit < 8; bit++) bits[byte][bit] = -u32(byte >> bit & 1);
  }
} SPREAD;

struct Threshold {
  u32 shared;
  uint8_t gray;

  explicit Threshold(float chance) {
    const u32 whole = chance < 1 ? u32(std::max(chance, 0.f) * 0x1p32f) : UINT32_MAX, top = whole >> 25 << 1;
    shared = whole << 7, gray = top ^ top >> 1;
  }
};

// A uniform number for each replica of a tile, as in engines/xla/acceptance.py, which explains it.
struct Uniform {
  Words own[7], shared;

  INLINE Uniform(Random& random) {
    const Words a = random.next(), b = random.next(), c = random.next();
    shared = random.next();
    own[0] = rotated(a, 19) ^ shared, own[1] = rotated(c, 7) ^ shared, own[2] = rotated(b, 11) ^ shared;
    own[3] = rotated(a, 5) ^ shared, own[4] = a, own[5] = b, own[6] = c;
  }
  INLINE Words below(Threshold threshold) const {
    const u32* gray = SPREAD.bits[threshold.gray];
    // Horner's rule in two halves, which do not wait for each other.
    Words lower = Words(shared < threshold.shared) ^ gray[0], upper = Words{} + gray[4];
#pragma GCC unroll 3
    for (int plane = 0; plane < 3; plane++) {
      lower = (lower & own[plane]) ^ gray[plane + 1];
      upper = (upper & own[plane + 4]) ^ gray[plane + 5];
    }
    return (lower & (own[3] & own[4] & own[5] & own[6])) ^ upper;
  }
};

// A count of `values` values, which costs slope · (count - (values - 1) / 2), and adds `radix` to the pattern.
struct Count {
  int values, radix;
  Real slope;

  bool operator==(const Count& other) const { return values == other.values && slope == other.slope; }
};

// For each site, the chance of a move for each pattern of its counts. Neighbours in a sweep share them if they can.
class Chances {
 public:
  static constexpr int MOST_PATTERNS = 256;
  struct Span {
    int64_t begin = 0;
    int size = 0;
  };

  Span add(const std::vector<Count>& counts, Real beta, Rule rule) {
    if (counts == latest && span.size) return span;
    Real costs[MOST_PATTERNS];
    latest = counts, span = {used, 1}, costs[0] = 0;
    for (const Count& count : counts) {
      std::fill(costs + span.size, costs + count.radix, 0);
      for (int value = count.values - 1; value >= 0; value--) {
        const Real cost = count.slope * (value - Real(0.5) * (count.values - 1));
        for (int i = 0; i < count.radix; i++) costs[value * count.radix + i] = costs[i] + cost;
      }
      span.size = count.values * count.radix;
    }
    std::fill(costs + span.size, costs + in_whole_chunks(span.size), 0);
    used += in_whole_chunks(span.size);
    if (size_t(used) > tops.size()) tops.resize(2 * used), seconds.resize(2 * used), rests.resize(2 * used);
    for (int first = 0; first < span.size; first += LANES) {
      Reals some;
      std::memcpy(&some, costs + first, sizeof some);
      Floats rest = acceptance(as<Floats>(some * beta), rule);
      for (std::vector<uint8_t>* bytes : {&tops, &seconds}) {
        const Ints byte = as<Ints>(rest * 256 < 255 ? rest * 256 : Floats{} + 255);
        const auto narrow = as<LaneBytes>(byte);
        std::memcpy(&(*bytes)[span.begin + first], &narrow, sizeof narrow);
        rest = rest * 256 - as<Floats>(byte);
      }
      std::memcpy(&rests[span.begin + first], &rest, sizeof rest);
    }
    return span;
  }
  float of_pattern(Span span, int pattern) const {
    const int64_t place = span.begin + pattern;
    return (tops[place] + (seconds[place] + rests[place]) / 256) / 256;
  }

  // A replica's own random byte decides, unless it equals the top byte of the chance. Then a byte that it shares with
  // seven others does, and after a second tie a number of its lane.
  INLINE Words accepted(Span span, const Octet& patterns, Random& random) const {
    Bytes below{}, tied{}, second;
    const Bytes shared = Bytes(random.next());
    const auto compare = [&](auto look_up) INLINED {
      Bytes tied_pattern{};  // right wherever only one of the eight has a tie
#pragma GCC unroll 8
      for (int part = 0; part < 8; part++) {
        const Bytes pattern = Bytes(patterns.parts[part]), own = Bytes(random.next());
        const Bytes top = look_up(&tops[span.begin], pattern), ties = Bytes(own == top);
        const uint8_t bit = 1 << part;
        below |= Bytes(own < top) & bit, tied |= ties & bit, tied_pattern |= ties & pattern;
      }
      second = look_up(&seconds[span.begin], tied_pattern);
    };
    const int chunks = in_whole_chunks(span.size) / CHUNK;
    if (chunks == 1) compare([](const uint8_t* table, Bytes index) INLINED { return looked_up<1>(table, index); });
    else if (chunks == 2) compare([](const uint8_t* table, Bytes index) INLINED { return looked_up<2>(table, index); });
    else if (chunks == 4) compare([](const uint8_t* table, Bytes index) INLINED { return looked_up<4>(table, index); });
    else compare([&](const uint8_t* table, Bytes index) INLINED { return looked_up(table, span.size, index); });
    const Bytes open = tied & (Bytes((tied & (tied - 1)) != 0) | Bytes(shared == second));
    const Words found = Words(below | (tied & ~open & Bytes(shared < second))), last = random.next();
    return __builtin_expect(any(Words(open)), 0) ? found | settled(span, patterns, Words(open), shared, last) : found;
  }

 private:
  typedef uint8_t LaneBytes __attribute__((vector_size(LANES)));
  std::vector<uint8_t> tops, seconds;
  std::vector<float> rests;
  std::vector<Count> latest;
  Span span;
  int64_t used = 0;  // entries

  __attribute__((noinline)) Words settled(Span span, Octet patterns, Words tied, Bytes shared, Words random) const {
    Words won{};
    for (int lane = 0; lane < LANES; lane++)
      for (u32 bits = tied[lane]; bits; bits &= bits - 1) {
        const int pattern = std::min<int>(patterns.of_replica(lane, __builtin_ctz(bits)), span.size - 1);
        const int ours = shared[4 * lane + __builtin_ctz(bits) / 8], theirs = seconds[span.begin + pattern];
        const bool wins = ours == theirs ? random[lane] < rests[span.begin + pattern] * 0x1p32 : ours < theirs;
        won[lane] |= bits & -bits & filled(wins);
      }
    return won;
  }
};

// One binary digit of a sum. Gives the carry.
INLINE Words add_bits(Words& sum, Words a, Words b) {
  const Words carry = (a & b) | (sum & (a | b));
  sum ^= a ^ b;
  return carry;
}
