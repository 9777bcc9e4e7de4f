// Steps (ii) and (iii) of the anneal. Each function here has a twin of the same name in annealing/, which explains it.
#pragma once
#include <cmath>

#include "arguments.h"

enum Failure : int8_t { NO_FAILURE, NAN_WEIGHT, NO_WEIGHT, OVER_CAPACITY, EXTINCT };  // as in records/status.py

// Where the families of a population end. A block is a fixed set of families.
struct Families {
  const int32_t* ends;
  int64_t count, size;

  RARE Families(const Arguments& arguments, int64_t slots) {
    const Indices given = arguments.indices("family_ends");
    require(given.rows > 0 && given.columns == 1, "no families");
    ends = given.data, count = given.rows, size = ends[count - 1];
    int disorder = ends[0] < 0;
    for (int64_t i = 1; i < count; i++) disorder |= ends[i] < ends[i - 1];
    require(!disorder && size <= slots, "families that are out of order");
  }
  int64_t block_start(int64_t block, int64_t blocks) const {
    const int64_t before = block * count / blocks;
    return before ? ends[before - 1] : 0;
  }
};

// Σ term(i) in double precision and in a fixed order. Its eight partial sums do not wait for each other.
template <class Term> double summed(int64_t begin, int64_t end, Term term) {
  double parts[8] = {}, sum = 0;
  for (; begin + 8 <= end; begin += 8)
    for (int i = 0; i < 8; i++) parts[i] += term(begin + i);
  for (; begin < end; begin++) sum += term(begin);
  for (double part : parts) sum += part;
  return sum;
}

// The least of value(i) that is not NaN, or infinity.
template <class Value> Real least(int64_t count, Value value) {
  typedef Real Some __attribute__((vector_size(16)));
  constexpr int WIDTH = sizeof(Some) / sizeof(Real);
  Some parts = Some{} + Real(INFINITY), next;
  Real found = INFINITY;
  int64_t first = 0;
  for (; first + WIDTH <= count; first += WIDTH) {
    for (int i = 0; i < WIDTH; i++) next[i] = value(first + i);
    parts = next < parts ? next : parts;
  }
  for (; first < count; first++) found = std::min(found, value(first));
  for (int i = 0; i < WIDTH; i++) found = std::min(found, Real(parts[i]));
  return found;
}

inline void weigh(const Arguments& arguments) {
  const Arguments out = arguments.part("out");
  const int64_t slots = arguments.numbers("costs").rows, blocks = out.numbers("gains").rows;
  const Families families(arguments, slots);
  const Real factor = arguments.number("factor"), *costs = arguments.vector<const Real>("costs", slots);
  Real *const expected = out.vector<Real>("expected", slots), *const gains = out.vector<Real>("gains", blocks);
  const int64_t size = families.size;

  Real lowest = least(size, [&](int64_t i) { return costs[i] > -Real(INFINITY) ? costs[i] : Real(INFINITY); });
  if (!std::isfinite(lowest)) lowest = 0;
  for (int64_t i = 0; i < size; i++) expected[i] = factor > 0 ? std::exp(-factor * (costs[i] - lowest)) : 1;
  const double sum = summed(0, size, [&](int64_t i) { return expected[i]; });
  const Real log_q = out.scalar<Real>("log_q") = -double(factor) * lowest + std::log(sum / size);
  const Failure status = sum == 0 ? NO_WEIGHT : std::isfinite(log_q) ? NO_FAILURE : NAN_WEIGHT;
  out.scalar<int8_t>("status") = status;

  const Real scale = families.count / sum;
  for (int64_t i = 0; i < slots; i++) expected[i] = i >= size ? 0 : status ? 1 : expected[i] * scale;
  const double surviving = summed(0, size, [&](int64_t i) { return std::min(expected[i], Real(1)); });
  out.scalar<Real>("overlap") = surviving / families.count;
  for (int64_t block = 0; block < blocks; block++) {
    const int64_t begin = families.block_start(block, blocks), end = families.block_start(block + 1, blocks);
    const double copies = summed(begin, end, [&](int64_t i) { return expected[i]; });
    gains[block] = copies / families.count - double(end - begin) / size;
  }
}

// In 32.32 fixed point. Rounding leaves the total a little off the population. That is spread over all replicas in
// proportion, and the heaviest takes up what is then left.
inline void systematic(const Arguments& arguments) {
  const Numbers expected = arguments.numbers("expected");
  const int64_t slots = expected.shaped(expected.rows, 1).rows, population = arguments.count("population", 1, 1 << 28);
  int32_t* const ends = arguments.vector<int32_t>("out.ends", slots);
  const double sum = summed(0, slots, [&](int64_t i) { return std::abs(expected.data[i]); });
  require(std::isfinite(sum), "copies that are not finite");
  const double unit = sum > 0 ? 0x1p32 * population / sum : 0;
  const auto copies = [&](int64_t i) { return int64_t(expected.data[i] * unit); };

  int64_t shortfall = population << 32, heaviest = 0;
  for (int64_t i = 0; i < slots; i++) shortfall -= copies(i);
  const Real most = -least(slots, [&](int64_t i) { return -expected.data[i]; });
  while (heaviest < slots && expected.data[heaviest] != most) heaviest++;
  int64_t total = u32(~arguments.scalar<const u32>("offset"));
  for (int64_t i = 0; i < slots; i++) ends[i] = (total += copies(i) + (i == heaviest ? shortfall : 0)) >> 32;
}

inline void describe_families(const int32_t* ends, int64_t count, const Arguments& out) {
  constexpr int SMALL = 64;  // sizes that are only counted, which spares their logarithms
  int64_t of_size[SMALL] = {};
  double squares = 0, entropy = 0;
  int32_t largest = 0;
  const auto add = [&](int32_t size, double times) {
    squares += times * size * size, entropy += times * size * std::log(size), largest = std::max(largest, size);
  };
  for (int64_t i = 0; i < count; i++) {
    const int32_t size = ends[i] - (i ? ends[i - 1] : 0);
    size < SMALL ? void(of_size[size]++) : add(size, 1);
  }
  for (int size = 1; size < SMALL; size++)
    if (of_size[size]) add(size, of_size[size]);
  const int32_t size = out.scalar<int32_t>("population_size") = ends[count - 1];
  out.scalar<Real>("rho_t") = squares / size, out.scalar<Real>("rho_s") = std::exp(entropy / size);
  out.scalar<int32_t>("families") = count - of_size[0], out.scalar<int32_t>("largest_family") = largest;
}

inline void descend(const Arguments& arguments) {
  const Arguments out = arguments.part("out"), weights = arguments.part("weights"), records = out.part("records");
  const int64_t slots = arguments.indices("copy_ends").rows, blocks = weights.numbers("gains").rows;
  const Families families(arguments, slots);
  const int32_t* const copy_ends = arguments.vector<const int32_t>("copy_ends", slots);
  int disorder = slots < 1 || copy_ends[0] < 0;
  for (int64_t i = 1; i < slots; i++) disorder |= copy_ends[i] < copy_ends[i - 1];
  require(!disorder, "copies that are out of order");

  const bool idle = arguments.scalar<const bool>("idle");
  int8_t status = arguments.scalar<const int8_t>("status");
  if (!status && !idle) status = weights.scalar<const int8_t>("status");
  if (!status && !idle) status = copy_ends[slots - 1] > slots ? OVER_CAPACITY : copy_ends[slots - 1] ? 0 : EXTINCT;
  const bool taken = out.scalar<bool>("taken") = !idle && !status;
  records.scalar<int8_t>("status") = status;
  records.scalar<Real>("log_q") = status ? NAN : idle ? 0 : weights.number("log_q");
  records.scalar<Real>("histogram_overlap") = taken ? weights.number("overlap") : 1;
  const Real *gains = weights.vector<const Real>("gains", blocks),
             *before = arguments.vector<Real>("influence", blocks);
  Real* const influence = out.vector<Real>("influence", blocks);
  for (int64_t block = 0; block < blocks; block++) influence[block] = before[block] + (taken ? gains[block] : 0);

  // A slot's parent is the number of replicas whose copies end at or before it. Spare slots copy the last one.
  int32_t *const parents = out.vector<int32_t>("parents", slots), *const ends = out.vector<int32_t>("family_ends",
                                                                                                    families.count);
  const auto end_of = [&](int64_t i) { return taken ? copy_ends[i] : std::min(i + 1, families.size); };
  std::fill_n(parents, slots, 0);
  for (int64_t i = 0; i + 1 < std::min(slots, families.size) && end_of(i) < slots; i++) parents[end_of(i)] = i + 1;
  for (int64_t i = 1; i < slots; i++) parents[i] = std::max(parents[i], parents[i - 1]);
  for (int64_t i = 0; i < families.count; i++) ends[i] = families.ends[i] ? end_of(families.ends[i] - 1) : 0;
  describe_families(ends, families.count, records);
}
