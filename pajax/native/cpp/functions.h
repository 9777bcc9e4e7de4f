// Functions of vectors, to the precision of a `Real`. Each is finite everywhere, so that rounding, as in the root of
// 1 - (s · t)² for parallel spins, gives no NaN.
#pragma once
#include <limits>

#include "simd.h"

constexpr bool DOUBLE = sizeof(Real) == 8;
constexpr int MANTISSA = DOUBLE ? 52 : 23, BIAS = DOUBLE ? 1023 : 127;
constexpr Real ROUNDER =
    DOUBLE ? 0x1.8p52 : 0x1.8p23;  // added to a number, it leaves the nearest whole one in the low bits

// Σ coefficient(n) · x^n
template <int Terms, class Coefficient> INLINE Reals series(Reals x, Coefficient coefficient) {
  Reals sum{};
#pragma GCC unroll 24
  for (int n = Terms - 1; n >= 0; n--) sum = sum * x + Real(coefficient(n));
  return sum;
}
INLINE constexpr double factorial(int n) {
  double product = 1;
#pragma GCC unroll 24
  for (int factor = 2; factor <= n; factor++) product *= factor;
  return product;
}

INLINE Reals reciprocal(Reals x) { return 1 / (x == 0 ? Reals{} + Real(1e-18) : x); }

INLINE Reals square_root(Reals x) {
  x = x > 0 ? x : Reals{};
  for (int lane = 0; lane < LANES; lane++) x[lane] = std::sqrt(x[lane]);
  return x;
}

INLINE Reals rounded_to_even(Reals x) {
  constexpr Real WHOLE = DOUBLE ? 0x1p52 : 0x1p23;  // from here on, all numbers are
  const Reals shift = x < 0 ? Reals{} - WHOLE : Reals{} + WHOLE;
  return (x < 0 ? -x : x) < WHOLE ? (x + shift) - shift : x;
}

INLINE Reals rounded_down(Reals x) {
  const Reals nearest = rounded_to_even(x);
  return nearest > x ? nearest - 1 : nearest;
}

INLINE Reals exponential(Reals x) {
  constexpr Real MOST = DOUBLE ? 700 : 85;
  x = x > MOST ? Reals{} + MOST : x < -MOST ? Reals{} - MOST : x;
  const Reals power = x * Real(M_LOG2E) + ROUNDER, rest = x - (power - ROUNDER) * Real(M_LN2);
  return Reals(Masks(series<DOUBLE ? 14 : 8>(rest, [](int n) INLINED { return 1 / factorial(n); })) +
               (Masks(power) << MANTISSA));
}

INLINE Reals exponential_less_one(Reals x) {
  const Reals small = x * series<DOUBLE ? 13 : 7>(x, [](int n) INLINED { return 1 / factorial(n + 1); });
  return x * x < Real(0.1) ? small : exponential(x) - 1;
}

INLINE Reals logarithm(Reals x) {
  constexpr Real LEAST = std::numeric_limits<Real>::min();
  x = x > LEAST ? x : Reals{} + LEAST;
  const Masks power = (Masks(x * Real(M_SQRT2)) >> MANTISSA) - BIAS;
  const Reals rest = Reals(Masks(x) - (power << MANTISSA)), ratio = (rest - 1) / (rest + 1);
  return as<Reals>(power) * Real(M_LN2) +
         ratio * series<DOUBLE ? 11 : 5>(ratio * ratio, [](int n) INLINED { return 2. / (2 * n + 1); });
}

// The second part puts back what the sum has rounded off.
INLINE Reals logarithm_of_one_plus(Reals x) { return logarithm(1 + x) + (x - ((1 + x) - 1)) * reciprocal(1 + x); }

INLINE Reals sine(Reals x) {
  const Reals turns = x * Real(M_1_PI) + ROUNDER, rest = x - (turns - ROUNDER) * Real(M_PI);
  const Reals found =
      rest * series<DOUBLE ? 11 : 6>(-rest * rest, [](int n) INLINED { return 1 / factorial(2 * n + 1); });
  return (Masks(turns) & 1) != 0 ? -found : found;
}

// From the nearest multiple of π / 4.
INLINE Reals arc_tangent(Reals x) {
  const Reals size = x < 0 ? -x : x, one = Reals{} + 1;
  const Masks far = size > Real(M_SQRT2 + 1), near = size < Real(M_SQRT2 - 1);
  const Reals rest = (far ? -one : near ? size : size - 1) / (far ? size : near ? one : size + 1);
  const Reals found = (far    ? one * Real(M_PI_2)
                       : near ? Reals{}
                              : one * Real(M_PI_4)) +
                      rest * series<DOUBLE ? 20 : 8>(-rest * rest, [](int n) INLINED { return 1. / (2 * n + 1); });
  return x < 0 ? -found : found;
}
