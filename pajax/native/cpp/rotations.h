// One step for unit vectors. The terms that are linear in each spin give a local field, and all others are formulas.
// Component c of site i is variable n i + c, and the variable after the last is a constant 1.
// Lane l of quarter q is the tile's replica 4 l + q.
#pragma once
#include <optional>

#include "clusters.h"
#include "dense.h"
#include "formulas.h"

// For N components, or with 0 for any number.
template <int N> class VectorStep {
 public:
  static constexpr int REPLICAS = QUARTERS * LANES;

  explicit VectorStep(const Arguments& arguments)
      : step(arguments, QUARTERS),
        components(arguments.count("components", N ? N : 2, MOST)),
        size(step.children.shaped(step.children.rows, int64_t(components) * step.sites).columns),
        couplings(arguments.numbers("couplings")),
        links(arguments, size, couplings.rows * couplings.columns, size + 1),
        variables(size + 1),
        shares(arguments.part("acceptance").numbers("shares").shaped(step.sites, 1).data),
        result_of_acceptance(arguments.part("acceptance").count("result", 0, step.results.rows - 1)) {
    require(links.table.columns > 1, "products of one variable");
    EACH_QUARTER(q) variables[size][q] = Reals{} + 1;
    if (arguments.has_part("clusters")) clusters.emplace(arguments.part("clusters"), step.sites);
    for (const Arguments& formula : arguments.list("formulas"))
      formulas.emplace_back(formula, step.sites, n()).seek_shortcut(step.beta);
    const auto result_of = [&](const Arguments& part) { return part.count("result", 0, step.results.rows - 1); };
    for (const Arguments& sum : arguments.list("sums")) {
      const Indices rows = sum.indices("rows").below(size + 1);
      sums.push_back({rows, sum.numbers("weights").shaped(rows.rows, 1), result_of(sum)});
    }
    for (const Arguments& sum : arguments.list("measured"))
      measured.emplace_back(Formula(sum, step.sites, n()), result_of(sum));
    const auto dense_term = [&](const Arguments& part) {
      DenseTerm term(part, step.sites);
      require(term.features == n(), "other features than the components");
      return term;
    };
    for (const Arguments& term : arguments.list("dense")) dense.push_back(dense_term(term));
    for (const Arguments& term : arguments.list("multiplied"))
      multiplied.emplace_back(dense_term(term), result_of(term));
    for (int site = 0; site < step.sites; site++) plans.push_back(plan_for(site));
  }

  void advance(int64_t number) {
    const int64_t first = number * REPLICAS, count = std::min<int64_t>(REPLICAS, step.children.rows - first);
    copy_parents(first);
    Random random = step.random(number);
    accepted = Wide{};
    for (int sweep = 0; sweep < step.sweeps; sweep++) {
      accepted = Wide{};
      if (!step.backwards) sweep_sites<false>(random, sweep);
      if (clusters && clusters->allowed) reflect_cluster(random, step.common_random(sweep, step.sites));
      if (step.backwards) sweep_sites<true>(random, sweep);
    }

    std::vector<double> totals(step.results.rows * REPLICAS);
    // Short sums in `Real`, and their sum in double precision.
    const auto add = [&](int result, const Wide& part) {
      EACH_QUARTER(q)
      for (int lane = 0; lane < LANES; lane++) totals[result * REPLICAS + q * LANES + lane] += part[q][lane];
    };
    const auto add_up = [&](int result, int64_t rows, auto sum_of) {
      for (int64_t begin = 0; begin < rows; begin += SHORT) add(result, sum_of(begin, std::min(begin + SHORT, rows)));
    };
    add(result_of_acceptance, accepted);
    for (auto& each : multiplied)
      each.first.add_up(variables.data(), [&](const Wide& part) { add(each.second, part); });
    for (const Sum& sum : sums)
      add_up(sum.result, sum.rows.rows, [&](int64_t begin, int64_t end) { return total(sum, begin, end); });
    for (auto& each : measured)
      add_up(each.second, each.first.term.rows.rows,
             [&](int64_t begin, int64_t end) { return each.first.total(variables.data(), begin, end); });
    for (int i = 0; i < step.results.rows; i++)
      for (int replica = 0; replica < count; replica++)
        step.results[i][first + replica] = totals[i * REPLICAS + replica % QUARTERS * LANES + replica / QUARTERS];
    write_children(first, count);
  }

 private:
  static constexpr int MOST = N ? N : 16, SHORT = 64;
  using Vector = Reals[MOST];
  struct Sum {
    Indices rows;
    Numbers weights;
    int result;
  };
  struct SitePlan {
    Real stiffness, width;
    bool reflects;
  };

  Call<Real> step;
  int components, size;
  Numbers couplings;
  LinkTable links;
  std::vector<Wide> variables;
  const Real* shares;  // of each site in the acceptance
  int result_of_acceptance;
  Wide accepted;  // the share of the last sweep's rotations
  std::vector<SitePlan> plans;
  std::vector<Formula> formulas;
  std::vector<Sum> sums;
  std::vector<std::pair<Formula, int>> measured;
  std::vector<DenseTerm> dense;
  std::vector<std::pair<DenseTerm, int>> multiplied;
  std::optional<Clusters<uint64_t>> clusters;

  INLINE int n() const { return N ? N : components; }
  // Of the variables that are copied in squares of whole vectors.
  int in_squares() const { return DOUBLE ? 0 : size / LANES * LANES; }

  void copy_parents(int64_t first) {
    for (int q = 0; q < QUARTERS; q++) {
      const Real* rows[LANES];
      for (int lane = 0; lane < LANES; lane++) rows[lane] = step.parent(first + QUARTERS * lane + q);
      for (int begin = 0; begin < in_squares(); begin += LANES) {
        Words square[LANES];
        for (int lane = 0; lane < LANES; lane++) std::memcpy(&square[lane], rows[lane] + begin, sizeof(Words));
        transpose_words<1>(square);
        for (int i = 0; i < LANES; i++) std::memcpy(&variables[begin + i][q], &square[i], sizeof(Words));
      }
      for (int i = in_squares(); i < size; i++)
        for (int lane = 0; lane < LANES; lane++) variables[i][q][lane] = rows[lane][i];
    }
  }

  void write_children(int64_t first, int count) {
    for (int q = 0; q < QUARTERS; q++) {
      const int lanes = (count - q + QUARTERS - 1) / QUARTERS;
      const auto row = [&](int lane) { return step.children[first + QUARTERS * lane + q]; };
      for (int begin = 0; begin < in_squares(); begin += LANES) {
        Words square[LANES];
        for (int i = 0; i < LANES; i++) std::memcpy(&square[i], &variables[begin + i][q], sizeof(Words));
        transpose_words<1>(square);
        for (int lane = 0; lane < lanes; lane++) std::memcpy(row(lane) + begin, &square[lane], sizeof(Words));
      }
      for (int i = in_squares(); i < size; i++)
        for (int lane = 0; lane < lanes; lane++) row(lane)[i] = variables[i][q][lane];
    }
  }

  // The step shrinks like the thermal spread about a saturated field.
  SitePlan plan_for(int site) const {
    Real linear = 0, rest = 0;
    for (const int32_t* link = links.begin(n() * site); link < links.begin(n() * site + n());
         link += links.table.columns)
      linear += std::abs(couplings.data[*link]);
    for (const Formula& formula : formulas)
      for (const auto& role : formula.term.roles)
        for (const int32_t* link = role.links.begin(site); link < role.links.end(site);
             link += role.links.table.columns)
          rest += n() * formula.steepness * std::abs(formula.term.weight(*link));
    const Real stiffness = 1 + step.beta * (linear + rest);
    return {stiffness, 2 / std::sqrt(stiffness), linear > 0 || !dense.empty()};
  }

  // In (-1, 1), from 10 bits, and exactly as likely as its negative.
  static INLINE Reals centred(Words word, int part) {
    return as<Reals>(Ints(word >> 10 * part & 1023) * 2 - 1023) * Real(0x1p-10);
  }
  INLINE Reals dot(const Wide* a, const Wide* b, int q) const {
    Reals sum = a[0][q] * b[0][q];
    for (int c = 1; c < n(); c++) sum += a[c][q] * b[c][q];
    return sum;
  }
  INLINE void add_product(Wide& sum, Real weight, const int32_t* factors, int count) const {
    EACH_QUARTER(q) {
      Reals product = count ? variables[factors[0]][q] : Reals{} + 1;
      for (int i = 1; i < count; i++) product *= variables[factors[i]][q];
      sum[q] += weight * product;
    }
  }
  Wide total(const Sum& sum, int64_t begin, int64_t end) const {
    Wide part{};
    const auto add_rows = [&](auto columns) INLINED {
      for (int64_t row = begin; row < end; row++) add_product(part, sum.weights.data[row], sum.rows[row], columns);
    };
    sum.rows.columns == 1 || sum.rows.columns == 2 ? with_constant<2>(sum.rows.columns, add_rows)
                                                   : add_rows(int(sum.rows.columns));
    return part;
  }

  // The change by a random Cayley rotation, whose inverse is as likely: about any axis, or else in the plane x y.
  INLINE void turn(const Wide* spin, int q, Words word, Reals width, int x, int y, Vector& change) const {
    if constexpr (N == 3) {
      Vector axis, once;
      for (int c = 0; c < 3; c++) axis[c] = centred(word, c) * width, change[c] = spin[c][q];
      const auto cross = [&](const Vector& v, int c) {
        return axis[(c + 1) % 3] * v[(c + 2) % 3] - axis[(c + 2) % 3] * v[(c + 1) % 3];
      };
      for (int c = 0; c < 3; c++) once[c] = cross(change, c);
      const Reals factor = 2 / (1 + axis[0] * axis[0] + axis[1] * axis[1] + axis[2] * axis[2]);
      for (int c = 0; c < 3; c++) change[c] = factor * (once[c] + cross(once, c));
    } else {
      const Reals tangent = centred(word, 0) * width, factor = 2 * tangent / (1 + tangent * tangent);
      for (int c = 0; c < n(); c++) change[c] = Reals{};
      change[x] = -factor * (spin[y][q] + tangent * spin[x][q]),
      change[y] = factor * (spin[x][q] - tangent * spin[y][q]);
    }
  }
  // A Newton step takes the rounding out of the length.
  INLINE void normalise(Wide* spin, int q) const {
    const Reals factor = Real(1.5) - Real(0.5) * dot(spin, spin, q);
    for (int c = 0; c < n(); c++) spin[c][q] *= factor;
  }
  INLINE void reflect(const Wide* spin, const Wide* field, int q, Wide* image) const {
    const Reals square = dot(field, field, q);
    const Ints reflects = as<Floats>(square) > 1e-12f;
    const Reals along = 2 * dot(spin, field, q) / either(reflects, square, Reals{} + 1);
    for (int c = 0; c < n(); c++) image[c][q] = either(reflects, along * field[c][q] - spin[c][q], spin[c][q]);
    normalise(image, q);
  }

  // Their couplings mostly cancel, so the step follows their actual field, which does not depend on the spin itself.
  // The spin is left in the place of its change, for the sweep to subtract.
  __attribute__((noinline)) void add_dense_fields(int place, Wide* field, Wide& width) {
    const int site = step.in_order(place, step.sites);
    Wide sum[MOST] = {}, gradient[DenseTerm::MOST_FEATURES];
    for (DenseTerm& term : dense) {
      int32_t block[DenseTerm::BLOCK];
      if (place % DenseTerm::BLOCK == 0) term.begin_block(variables.data(), block, block_from(step, place, block));
      term.gradient_at(place % DenseTerm::BLOCK, gradient);
      for (int c = 0; c < n(); c++) EACH_QUARTER(q) sum[c][q] -= step.beta * gradient[c][q];
      std::copy_n(&variables[n() * site], n(), term.change_at(place % DenseTerm::BLOCK));
    }
    EACH_QUARTER(q) {
      for (int c = 0; c < n(); c++) field[c][q] += sum[c][q];
      width[q] = 2 * inverse_root(plans[site].stiffness + Real(n()) / inverse_root(dot(sum, sum, q)));
    }
  }

  // To a few percent, by halving the exponent, which is all that a step's size needs.
  static INLINE Reals inverse_root(Reals x) { return as<Reals>(Floats(0x5F3759DF - (Words(as<Floats>(x)) >> 1))); }

  template <bool Backwards> void sweep_sites(Random& callers_random, int sweep) {
    Random random = callers_random;  // in registers
    for (int place = 0; place < step.sites; place++) {
      const int site = step.in_order(place, step.sites);
      Wide field[MOST], width;
      for (int c = 0; c < n(); c++) {
        Wide sum{};
        const auto add_links = [&](int columns) INLINED {
          for (const int32_t *link = links.begin(n() * site + c), *end = links.end(n() * site + c); link < end;
               link += columns)
            add_product(sum, couplings.data[*link], link + 1, columns - 1);
        };
        links.table.columns == 2 ? add_links(2) : add_links(links.table.columns);
        // Times β, so that its square neither overflows nor vanishes, in any unit of energy.
        EACH_QUARTER(q) field[c][q] = step.beta * sum[q];
      }
      EACH_QUARTER(q) width[q] = Reals{} + plans[site].width;
      if (!dense.empty()) add_dense_fields(place, field, width);
      CommonRandom common = step.common_random(sweep, site);
      const int x = N ? 0 : common.next() % n(), y = N ? 1 : (x + 1 + common.next() % (n() - 1)) % n();
      N&& formulas.empty() ? visit<false, Backwards>(site, field, width, x, y, random)
                           : visit<true, Backwards>(site, field, width, x, y, random);
      for (DenseTerm& term : dense) {
        Wide* const change = term.change_at(place % DenseTerm::BLOCK);
        for (int c = 0; c < n(); c++) EACH_QUARTER(q) change[c][q] = variables[n() * site + c][q] - change[c][q];
      }
    }
    callers_random = random;
  }

  // Metropolis, and then a reflection about the local field. That costs nothing but what it changes in the formulas.
  template <bool WithFormulas, bool Backwards>
  INLINE void visit(int site, const Wide* field, const Wide& width, int x, int y, Random& random) {
    Wide *const own = &variables[n() * site], proposed[MOST], gain, energies[2] = {}, &then = energies[0],
                &now = energies[1];
    const Wide* const spins[] = {proposed, own};
    const auto decide = [&](bool rotation) INLINED {
      EACH_QUARTER(q) {
        if (WithFormulas) gain[q] += step.beta * (now[q] - then[q]);
        const Ints moves = random.uniform() <= chance_of(as<Floats>(gain[q]));
        for (int c = 0; c < n(); c++) own[c][q] = either(moves, proposed[c][q], own[c][q]);
        if (rotation) accepted[q] += where(moves, Reals{} + shares[site]);
        if (WithFormulas) now[q] = either(moves, then[q], now[q]), then[q] = Reals{};
      }
    };
    // Only the first of the two moves needs the formulas of the spin as it is.
    const auto add_formulas = [&](bool first) INLINED {
      for (Formula& formula : formulas)
        first ? formula.add_around<2, N>(variables.data(), site, spins, energies)
              : formula.add_around<1, N>(variables.data(), site, spins, energies);
    };
    const auto over_relax = [&]() INLINED {
      if (WithFormulas && !plans[site].reflects) return;
      EACH_QUARTER(q) reflect(own, field, q, WithFormulas ? proposed : own), gain[q] = Reals{};
      if (WithFormulas) add_formulas(Backwards), decide(false);
    };
    if (Backwards) over_relax();
    EACH_QUARTER(q) {
      Vector change;
      turn(own, q, random.next(), width[q], x, y, change);
      gain[q] = Reals{};
      for (int c = 0; c < n(); c++) proposed[c][q] = own[c][q] + change[c], gain[q] += change[c] * field[c][q];
      if (WithFormulas) normalise(proposed, q);
    }
    if (WithFormulas) add_formulas(!Backwards || !plans[site].reflects);
    decide(true);
    if (!Backwards) over_relax();
  }

  // Wolff's embedding: the signs of the spins along a random axis are Ising spins.
  void reflect_cluster(Random& random, CommonRandom common) {
    Wide axis[MOST], inverse;
    EACH_QUARTER(q) {
      for (int c = 0; c < n(); c++) axis[c][q] = centred(random.next(), 0);
      inverse[q] = 1 / dot(axis, axis, q);
    }
    const auto along = [&](int site, int q) { return dot(&variables[n() * site], axis, q); };

    for (int64_t bond = 0; bond < clusters->bonds.rows; bond++) {
      const int32_t* ends = clusters->bonds[bond];
      clusters->open[bond] = 0;
      EACH_QUARTER(q) {
        const Reals cost = along(ends[0], q) * along(ends[1], q) * inverse[q] * (step.beta * clusters->gaps.data[bond]);
        clusters->open[bond] |= uint64_t(lanes_where(random.uniform() > chance_of(as<Floats>(-cost)))) << LANES * q;
      }
    }
    clusters->grow(common);
    for (int site = 0; site < step.sites; site++) EACH_QUARTER(q) {
        const Ints member = (lane_bits() & u32(clusters->members[site] >> LANES * q)) != 0;
        const Reals twice = where(member, 2 * along(site, q) * inverse[q]);
        for (int c = 0; c < n(); c++) variables[n() * site + c][q] -= twice * axis[c][q];
      }
  }
};
