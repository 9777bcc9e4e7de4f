// Sweeps for dense couplings of ±1 spins. The fields on a block of sites are one matrix product, and each flip then
// corrects those of the block's later sites.
#pragma once
#include "acceptance.h"

class DensePairs : public Sweeper {
 public:
  DensePairs(const Arguments& arguments, const Call<u32>& step, Rule rule)
      : step(step),
        rule(rule),
        beta(step.beta),
        sites(step.sites),
        fields(arguments.numbers("fields").shaped(sites, 1)) {
    const Indices pairs = arguments.indices("pairs").below(sites);
    const Numbers couplings = arguments.numbers("couplings").shaped(pairs.shaped(pairs.rows, 2).rows, 1);
    if (!step.sweeps) return;
    spins.resize(sites), matrix.resize((sites + BLOCK - 1) / BLOCK * BLOCK * sites);
    for (int64_t row = 0; row < pairs.rows; row++)
      for (int end : {0, 1}) {
        const int own = place_of(pairs[row][end]), other = place_of(pairs[row][1 - end]);
        matrix[(own / BLOCK * sites + other) * BLOCK + own % BLOCK] += couplings.data[row];
      }
  }

  void sweep(Tile& tile, Random& random, int times) override {
    for (int bit = 0; bit < 32; bit += QUARTERS) {
      for (int site = 0; site < sites; site++)
        EACH_QUARTER(q) spins[place_of(site)][q] = as<Reals>(1 - 2 * Ints(tile.at(site) >> (bit + q) & 1));
      for (int sweep = 0; sweep < times; sweep++)
        for (int first = 0; first < sites; first += BLOCK) visit(first, random);
      for (int site = 0; site < sites; site++) EACH_QUARTER(q)
      tile.at(site) = chosen(Words{} + (1u << (bit + q)), tile.at(site), as<Words>(spins[place_of(site)][q] < 0));
    }
  }

 private:
  static constexpr int BLOCK = LANES == 16 ? 6 : 3;  // whose fields fill three quarters of the registers
  const Call<u32>& step;
  Rule rule;
  Real beta;
  int64_t sites;
  Numbers fields;
  std::vector<Real> matrix;  // for each block, the couplings of every site to the block's
  std::vector<Wide> spins;

  // The matrix and the spins are in the order of the sweep. This leads there from a site, and back.
  int place_of(int site) const { return step.in_order(site, sites); }

  __attribute__((noinline)) void multiply(const Real* couplings, Wide* result) const {
    Wide sums[BLOCK] = {};
    for (int64_t other = 0; other < sites; other++)
#pragma GCC unroll 6
      for (int i = 0; i < BLOCK; i++) EACH_QUARTER(q) sums[i][q] += couplings[other * BLOCK + i] * spins[other][q];
#pragma GCC unroll 6
    for (int i = 0; i < BLOCK; i++) EACH_QUARTER(q) result[i][q] = sums[i][q];
  }

  void visit(int first, Random& random) {
    const Real* const couplings = &matrix[first * sites];
    Wide local[BLOCK];
    multiply(couplings, local);
    for (int i = 0, site = first; i < BLOCK && site < sites; i++, site++) EACH_QUARTER(q) {
        const Words word = random.next();
        const Reals cost = 2 * spins[site][q] * (local[i][q] + fields.data[place_of(site)]);
        Ints flips = uniform_of(word) <= acceptance(as<Floats>(beta * cost), rule);
        if (rule == LAZY_METROPOLIS) flips &= word % VISITS_A_REST != 0;
        const Reals change = where(flips, -2 * spins[site][q]);
        spins[site][q] += change;
        for (int later = i + 1; later < BLOCK; later++) local[later][q] += couplings[site * BLOCK + later] * change;
      }
  }
};
