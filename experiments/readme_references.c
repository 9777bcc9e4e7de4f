// Known values for the README's two spin models, from parallel tempering that shares no code with pajax.
//     cc -O2 experiments/readme_references.c -lm -o references && ./references model && ./references alloy
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>

enum { MOST_SITES = 256, MOST_BETAS = 41, MOST_LINKS = 12, BLOCKS = 32 };

// H = Σ coupling · s · t + constant, for spins of ±1.
static int sites, links, betas, swaps, neighbour[MOST_SITES][MOST_LINKS];
static double coupling[MOST_LINKS], constant, beta[MOST_BETAS];

typedef struct {
  int spin[MOST_SITES];
  double energy;
} Chain;

static double uniform(void) {
  static unsigned __int128 state = 1;
  state *= 0xda942042e4dd58b5u;
  return (uint64_t)(state >> 75) * 0x1p-53;
}

static void make_model(void) {
  const int steps[8][2] = {{1, 0}, {15, 0}, {0, 1}, {0, 15}, {1, 1}, {1, 15}, {15, 1}, {15, 15}};
  sites = 256, links = 8, betas = 3;
  for (int link = 0; link < links; link++) {
    coupling[link] = link < 4 ? -1 : 0.2;
    for (int i = 0; i < sites; i++)
      neighbour[i][link] = (i / 16 + steps[link][0]) % 16 * 16 + (i + steps[link][1]) % 16;
  }
  for (int k = 0; k < betas; k++) beta[k] = 1 / (1.7 - 0.1 * k);
}

// The fcc sites are the points of a 6×6×6 grid whose coordinates have an even sum. Unlike pairs count (1 - s t) / 2.
static void make_alloy(void) {
  sites = 108, links = 12, betas = 41, swaps = 1, constant = -360.0 * 6 * sites;
  for (int point = 0; point < 216; point++) {
    const int x = point / 36, y = point / 6 % 6, z = point % 6;
    for (int step = 0, link = 0; (x + y + z) % 2 == 0 && step < 27; step++) {
      const int a = step / 9 - 1, b = step / 3 % 3 - 1, c = step % 3 - 1;
      if (a * a + b * b + c * c != 2) continue;
      coupling[link] = 360;
      neighbour[point / 2][link++] = ((x + a + 6) % 6 * 36 + (y + b + 6) % 6 * 6 + (z + c + 6) % 6) / 2;
    }
  }
  for (int k = 0; k < betas; k++) beta[k] = k / (40 * 800.0);
}

static double cost_of_flip(const Chain* chain, int site) {
  double field = 0;
  for (int link = 0; link < links; link++) field += coupling[link] * chain->spin[neighbour[site][link]];
  return -2 * chain->spin[site] * field;
}

static void sweep(Chain* chain, double at) {
  for (int visit = 0; visit < sites; visit++) {
    const int site = uniform() * sites, other = swaps ? uniform() * sites : 0;
    if (swaps && chain->spin[site] == chain->spin[other]) continue;
    double cost = cost_of_flip(chain, site);
    chain->spin[site] *= -1;
    if (swaps) cost += cost_of_flip(chain, other);
    if (cost > 0 && uniform() >= exp(-at * cost)) {
      chain->spin[site] *= -1;
      continue;
    }
    chain->energy += cost;
    if (swaps) chain->spin[other] *= -1;
  }
}

static void print_mean(const char* name, const double* blocks) {
  double mean = 0, spread = 0;
  for (int b = 0; b < BLOCKS; b++) mean += blocks[b] / BLOCKS;
  for (int b = 0; b < BLOCKS; b++) spread += pow(blocks[b] - mean, 2) / (BLOCKS * (BLOCKS - 1));
  printf("  %s %.6f +- %.6f", name, mean, sqrt(spread));
}

int main(int count, char** arguments) {
  count > 1 && !strcmp(arguments[1], "alloy") ? make_alloy() : make_model();
  const int sweeps = swaps ? 40000 : 200000;  // in a block
  static Chain chains[MOST_BETAS];
  static double energy[MOST_BETAS][BLOCKS], variance[MOST_BETAS][BLOCKS];
  for (Chain* chain = chains; chain < chains + betas; chain++) {
    for (int i = 0; i < sites; i++) chain->spin[i] = swaps && i < 27 ? -1 : 1;
    chain->energy = constant;
    for (int i = 0; i < sites; i++) chain->energy -= cost_of_flip(chain, i) / 4;
  }
  for (int block = -1; block < BLOCKS; block++)  // the first one only equilibrates
    for (int done = 0; done < sweeps; done++)
      for (int k = 0; k < betas; k++) {
        sweep(&chains[k], beta[k]);
        if (block >= 0)
          energy[k][block] += chains[k].energy / sweeps, variance[k][block] += pow(chains[k].energy, 2) / sweeps;
        if (k && uniform() < exp((beta[k] - beta[k - 1]) * (chains[k].energy - chains[k - 1].energy))) {
          const Chain colder = chains[k];
          chains[k] = chains[k - 1], chains[k - 1] = colder;
        }
      }

  double log_z[BLOCKS], e[BLOCKS], c[BLOCKS], s[BLOCKS];
  for (int k = 0; k < betas; k++) {
    double mean = 0;
    for (int b = 0; b < BLOCKS; b++) mean += energy[k][b] / BLOCKS;
    for (int b = 0; b < BLOCKS; b++) {
      variance[k][b] += mean * (mean - 2 * energy[k][b]);  // about the mean of all blocks
      // ln Z is the integral of -E, by the trapezoid rule with a correction from the slopes at both ends.
      const double h = k ? beta[k] - beta[k - 1] : 0;
      log_z[b] =
          k ? log_z[b] - h * (energy[k][b] + energy[k - 1][b]) / 2 - h * h * (variance[k][b] - variance[k - 1][b]) / 12
            : lgamma(109) - lgamma(82) - lgamma(28);
      e[b] = energy[k][b] / sites, c[b] = beta[k] * beta[k] * variance[k][b] / sites;
      s[b] = beta[k] * e[b] + log_z[b] / sites;
    }
    if (swaps && k != 32 && k != 40) continue;
    printf("T = %g", 1 / beta[k]);
    print_mean("energy", e), print_mean("heat_capacity", c);
    if (swaps) print_mean("entropy", s);
    puts("");
  }
}
