// One walk of tabu search for H = -s J s / 2 - h s, as in optimisation/tabu.py.
#include "simd.h"

typedef double Doubles __attribute__((vector_size(sizeof(Words))));
constexpr int WIDTH = LANES / 2;

// The first site with the least cost + barred.
static int cheapest(const double* spins, const double* local, const double* barred, int size) {
  const auto load = [](const double* from) {
    Doubles some;
    std::memcpy(&some, from, sizeof some);
    return some;
  };
  Doubles least = Doubles{} + INFINITY, place{};
  int site = 0;
  for (; site + WIDTH <= size; site += WIDTH) {
    const Doubles costs = load(spins + site) * load(local + site) + load(barred + site);
    place = costs < least ? Doubles{} + double(site) : place;
    least = costs < least ? costs : least;
  }
  std::pair<double, int> best{INFINITY, 0};
  for (int lane = 0; lane < WIDTH && lane < site; lane++) best = std::min(best, {least[lane], int(place[lane]) + lane});
  for (; site < size; site++) best = std::min(best, {spins[site] * local[site] + barred[site], site});
  return best.second;
}

// J is in compressed rows, or with no `columns` dense. `local` is J s + h, and `best` begins as s.
EXPORTED void tabu_walk(int64_t size, int64_t steps, int64_t longest, const int64_t* starts, const int64_t* columns,
                        const double* couplings, const double* noise, double* spins, double* __restrict local,
                        int8_t* best, const u32* seed) {
  Generator<u32> random{{seed[0], seed[1], seed[2], seed[3]}};
  std::vector<double> barred(size);
  std::vector<std::vector<int>> freed_at(longest + 1);
  double above_best = 0;
  for (int64_t step = 0; step < steps; step++) {
    std::vector<int>& freed = freed_at[step % freed_at.size()];
    for (int site : freed) barred[site] = 0;
    freed.clear();

    const int site = cheapest(spins, local, barred.data(), size);
    const double change = -2 * spins[site];
    above_best += spins[site] * local[site];
    if (columns)
      for (int64_t i = starts[site]; i < starts[site + 1]; i++) local[columns[i]] += change * couplings[i];
    else
      for (int64_t i = 0; i < size; i++) local[i] += change * couplings[site * size + i];
    spins[site] *= -1, barred[site] = INFINITY;
    freed_at[(step + 1 + longest / 2 + random.next() % (longest - longest / 2)) % freed_at.size()].push_back(site);
    if (above_best < -noise[site]) std::copy_n(spins, size, best), above_best = 0;
  }
}
