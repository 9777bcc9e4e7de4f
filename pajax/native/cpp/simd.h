// Vectors as wide as the CPU's. No result depends on their width, except for rounding.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>
#include <vector>
#if defined(__SSSE3__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "library.h"

#define INLINED __attribute__((always_inline))
#define INLINE inline INLINED

#if defined(__AVX512BW__)
constexpr int LANES = 16;
#elif defined(__AVX2__)
constexpr int LANES = 8;
#else
constexpr int LANES = 4;
#endif

typedef u32 Words __attribute__((vector_size(4 * LANES)));
typedef int32_t Ints __attribute__((vector_size(4 * LANES)));
typedef float Floats __attribute__((vector_size(4 * LANES)));
typedef Real Reals __attribute__((vector_size(sizeof(Real) * LANES)));

using Masks = decltype(Reals{} < Reals{});  // whole numbers of the size of a `Real`

// The general kernels work on four vectors at once. Those share the cost of reading a link, and hide each other's
// waits.
constexpr int QUARTERS = 4;
struct Wide {
  Reals quarters[QUARTERS];

  INLINE Reals& operator[](int quarter) { return quarters[quarter]; }
  INLINE const Reals& operator[](int quarter) const { return quarters[quarter]; }
};
#define EACH_QUARTER(q) _Pragma("GCC unroll 4") for (int q = 0; q < QUARTERS; q++)

template <class To, class From> INLINE To as(From from) { return __builtin_convertvector(from, To); }
template <class Word> INLINE Word rotated(Word word, int bits) { return word << bits | word >> (32 - bits); }
INLINE u32 filled(bool condition) { return -u32(condition); }
INLINE Words chosen(Words condition, Words if_clear, Words if_set) {
  return if_clear ^ (condition & (if_clear ^ if_set));
}

// `value` where a comparison holds, and 0 elsewhere.
template <class Vector> INLINE Vector where(Ints holds, Vector value) {
  if constexpr (sizeof(Vector) == sizeof(Ints)) return holds ? value : Vector{};
  else return as<Vector>(holds & 1) * value;
}

INLINE Reals either(Ints holds, Reals if_so, Reals if_not) { return as<Masks>(holds) ? if_so : if_not; }

template <class Vector> INLINE Vector plus_where(Ints holds, Vector sum, Real value) {
  if constexpr (sizeof(Vector) == sizeof(Ints)) return holds ? sum + value : sum;
  else return sum + where(holds, Vector{} + value);
}

INLINE u32 joined(Words words) {
  u32 all = 0;
  for (int lane = 0; lane < LANES; lane++) all |= words[lane];
  return all;
}
INLINE bool any(uint64_t word) { return word; }
INLINE bool any(Words words) {
#if defined(__AVX512BW__)
  return _mm512_test_epi32_mask(__m512i(words), __m512i(words));
#elif defined(__AVX2__)
  return !_mm256_testz_si256(__m256i(words), __m256i(words));
#else
  return joined(words);
#endif
}

// A bit for each lane in which a comparison holds, and back.
INLINE Words lane_bits() {
  Words bits;
  for (int lane = 0; lane < LANES; lane++) bits[lane] = 1 << lane;
  return bits;
}
INLINE u32 lanes_where(Ints holds) { return joined(Words(holds) & lane_bits()); }

template <int First, size_t... Lane> INLINE Words interleaved(Words a, Words b, std::index_sequence<Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, (First + Lane / 2 + Lane % 2 * LANES)...);
#else
  return __builtin_shuffle(a, b, Words{u32(First + Lane / 2 + Lane % 2 * LANES)...});
#endif
}

// Transposes the square of words in every `Stride`th vector.
template <int Stride> INLINE void transpose_words(Words* words) {
  constexpr auto lanes = std::make_index_sequence<LANES>();
  Words square[LANES];
#pragma GCC unroll 16
  for (int i = 0; i < LANES; i++) square[i] = words[Stride * i];
#pragma GCC unroll 4
  for (int round = 1; round < LANES; round *= 2) {
    Words mixed[LANES];
#pragma GCC unroll 8
    for (int i = 0; i < LANES / 2; i++) {
      mixed[2 * i] = interleaved<0>(square[i], square[i + LANES / 2], lanes);
      mixed[2 * i + 1] = interleaved<LANES / 2>(square[i], square[i + LANES / 2], lanes);
    }
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) square[i] = mixed[i];
  }
#pragma GCC unroll 16
  for (int i = 0; i < LANES; i++) words[Stride * i] = square[i];
}

// exp(min(x, 0)), to the precision of a float: a power of 2 times a Taylor series.
INLINE Floats chance_of(Floats x) {
  constexpr float LOWEST = -80, ROUNDER = 0x1.8p23f;
  x = where(x<0, x> LOWEST ? x : Floats{} + LOWEST);
  const Floats power = x * float(M_LOG2E) + ROUNDER, rest = x - (power - ROUNDER) * float(M_LN2);
  Floats series = Floats{} + 1.f / 720;
  for (float coefficient : {1.f / 120, 1.f / 24, 1.f / 6, 1.f / 2, 1.f, 1.f}) series = series * rest + coefficient;
  return Floats(Words(series) + (Words(power) << 23));
}

INLINE Floats uniform_of(Words word) { return (as<Floats>(Ints(word >> 1)) + 0.5f) * 0x1p-31f; }  // in (0, 1]

// xoshiro128++ (Blackman and Vigna, ACM Trans. Math. Softw. 47, 36, 2021), with a stream for each lane.
template <class Word> struct Generator {
  Word state[4];

  INLINE Word next() {
    auto& [a, b, c, d] = state;
    const Word result = rotated(a + d, 7) + a, shifted = b << 9;
    c ^= a, d ^= b, b ^= c, a ^= d, c ^= shifted, d = rotated(d, 11);
    return result;
  }
  INLINE Floats uniform() { return uniform_of(next()); }
};
using Random = Generator<Words>;

// Calls `function` with a value from 1 to Most as a constant, so that its loops unroll and stay in registers.
template <int Most, class Function> INLINE auto with_constant(int value, Function function) {
  if constexpr (Most > 1)
    if (value < Most) return with_constant<Most - 1>(value, function);
  return function(std::integral_constant<int, Most>{});
}

constexpr int bit_length(int value) { return value ? 32 - __builtin_clz(value) : 0; }
