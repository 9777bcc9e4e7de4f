// One step for unit vectors with N components, where H is a sum of products of components. A lane is a replica.
// Component c of site i is variable N i + c, and the variable after the last is a constant 1.
#pragma once
#include <optional>

#include "clusters.h"

template <int N> class VectorStep {
 public:
  static constexpr int REPLICAS = LANES;

  explicit VectorStep(const Arguments& arguments)
      : step(arguments, 1),
        size(N * step.sites()),
        couplings(arguments.numbers("couplings")),
        links(arguments, size, couplings.rows * couplings.columns, size + 1),
        variables(size + 1, Reals{} + 1) {
    step.children.shaped(step.children.rows, size);
    require(links.table.columns > 1, "products of one variable");
    if (arguments.has_part("clusters")) clusters.emplace(arguments.part("clusters"), step.sites());
    for (const Arguments& sum : arguments.list("sums")) {
      const Indices rows = sum.indices("rows").below(size + 1);
      const Numbers weights = sum.numbers("weights").shaped(rows.rows, 1);
      sums.push_back({rows, weights, sum.count("result", 0, step.results.columns - 1)});
    }
    // The step shrinks like the thermal spread about a saturated field.
    for (int site = 0; site < step.sites(); site++) {
      Real stiffness = 0;
      for (const int32_t* link = links.begin(N * site); link < links.begin(N * site + N); link += links.table.columns)
        stiffness += std::abs(couplings.data[*link]);
      widths.push_back(2 / std::sqrt(1 + step.beta * stiffness));
    }
  }

  void advance(int64_t number) {
    const int64_t first = number * LANES, count = std::min<int64_t>(LANES, step.children.rows - first);
    for (int lane = 0; lane < LANES; lane++) {
      const Real* parent = step.parent(first + lane);
      for (int i = 0; i < size; i++) variables[i][lane] = parent[i];
    }

    Random random = step.random(number);
    Generator<u32> common = step.common_random();
    for (int sweep = 0; sweep < step.sweeps; sweep++) {
      links.table.columns == 2 ? sweep_sites(random, std::integral_constant<int, 2>{})
                               : sweep_sites(random, int(links.table.columns));
      if (clusters && clusters->allowed) reflect_cluster(random, common);
    }

    std::vector<double> totals(step.results.columns * LANES);
    for (const Sum& sum : sums) add_up(sum, &totals[sum.result * LANES]);
    for (int lane = 0; lane < count; lane++) {
      for (int i = 0; i < step.results.columns; i++) step.results[first + lane][i] = totals[i * LANES + lane];
      for (int i = 0; i < size; i++) step.children[first + lane][i] = variables[i][lane];
    }
  }

 private:
  using Vector = Reals[N];
  struct Sum {
    Indices rows;
    Numbers weights;
    int result;
  };

  Call<Real> step;
  int size;
  Numbers couplings;
  LinkTable links;
  std::vector<Reals> variables;
  std::vector<Real> widths;
  std::vector<Sum> sums;
  std::optional<Clusters<u32>> clusters;

  static INLINE Reals dot(const Reals* a, const Reals* b) {
    Reals sum = a[0] * b[0];
    for (int c = 1; c < N; c++) sum += a[c] * b[c];
    return sum;
  }
  // In (-1, 1), from 10 bits, and exactly as likely as its negative.
  static INLINE Reals centred(Words word, int part) {
    return as<Reals>(Ints(word >> 10 * part & 1023) * 2 - 1023) * Real(0x1p-10);
  }
  INLINE Reals product(const int32_t* factors, int count) const {
    Reals found = variables[factors[0]];
    for (int i = 1; i < count; i++) found *= variables[factors[i]];
    return found;
  }

  // The change by a random Cayley rotation, whose inverse is as likely.
  static INLINE void turn(const Vector& spin, Words word, Real width, Vector& change) {
    if constexpr (N == 2) {
      const Reals tangent = centred(word, 0) * width, factor = 2 * tangent / (1 + tangent * tangent);
      change[0] = -factor * (spin[1] + tangent * spin[0]), change[1] = factor * (spin[0] - tangent * spin[1]);
    } else {
      Vector axis, once;
      const auto cross = [&](const Vector& v, int c) {
        return axis[(c + 1) % 3] * v[(c + 2) % 3] - axis[(c + 2) % 3] * v[(c + 1) % 3];
      };
      for (int c = 0; c < 3; c++) axis[c] = centred(word, c) * width;
      for (int c = 0; c < 3; c++) once[c] = cross(spin, c);
      const Reals factor = 2 / (1 + dot(axis, axis));
      for (int c = 0; c < 3; c++) change[c] = factor * (once[c] + cross(once, c));
    }
  }

  template <class Count> void sweep_sites(Random& kept_random, Count columns) {
    Random random = kept_random;  // in registers
    for (int place = 0; place < step.sites(); place++) visit(step.order.data[place], random, columns);
    kept_random = random;
  }

  // Metropolis, and then a reflection about the local field, which costs nothing.
  INLINE void visit(int site, Random& random, int columns) {
    Reals* const own = &variables[N * site];
    Vector spin, field = {}, change;
    for (int c = 0; c < N; c++) {
      spin[c] = own[c];
      for (const int32_t *link = links.begin(N * site + c), *end = links.end(N * site + c); link < end; link += columns)
        field[c] += couplings.data[*link] * product(link + 1, columns - 1);
      field[c] *= step.beta;  // so that its square neither overflows nor vanishes, in any unit of energy
    }
    turn(spin, random.next(), widths[site], change);
    const Ints moves = random.uniform() <= chance_of(as<Floats>(dot(change, field)));
    for (int c = 0; c < N; c++) spin[c] += where(moves, change[c]);

    const Reals square = dot(field, field);
    const Ints reflects = as<Floats>(square) > 1e-12f;
    const Reals along = 2 * dot(spin, field) / (square + where(~reflects, Reals{} + 1));
    for (int c = 0; c < N; c++) spin[c] += where(reflects, along * field[c] - 2 * spin[c]);
    const Reals rescaling = Real(1.5) - Real(0.5) * dot(spin, spin);  // a Newton step takes out the rounding
    for (int c = 0; c < N; c++) own[c] = spin[c] * rescaling;
  }

  // Wolff's embedding: the signs of the spins along a random axis are Ising spins.
  void reflect_cluster(Random& random, Generator<u32>& common) {
    Vector axis;
    const Words word = random.next();
    for (int c = 0; c < N; c++) axis[c] = centred(word, c);
    const Reals inverse = 1 / dot(axis, axis);
    const auto along = [&](int site) { return dot(&variables[N * site], axis); };

    for (int64_t bond = 0; bond < clusters->bonds.rows; bond++) {
      const int32_t* ends = clusters->bonds[bond];
      const Reals cost = along(ends[0]) * along(ends[1]) * inverse * (step.beta * clusters->gaps.data[bond]);
      clusters->open[bond] = lanes_where(random.uniform() > chance_of(as<Floats>(-cost)));
    }
    clusters->grow(common);
    for (int site = 0; site < step.sites(); site++) {
      const Reals twice = where((lane_bits() & clusters->members[site]) != 0, 2 * along(site) * inverse);
      for (int c = 0; c < N; c++) variables[N * site + c] -= twice * axis[c];
    }
  }

  // Short sums in `Real`, and their sum in double precision.
  void add_up(const Sum& sum, double* total) const {
    for (int64_t first = 0; first < sum.rows.rows; first += 64) {
      Reals part{};
      for (int64_t row = first; row < std::min(first + 64, sum.rows.rows); row++)
        part += sum.weights.data[row] * (sum.rows.columns ? product(sum.rows[row], sum.rows.columns) : Reals{} + 1);
      for (int lane = 0; lane < LANES; lane++) total[lane] += part[lane];
    }
  }
};
