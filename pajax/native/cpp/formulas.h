// Any function of a row's unit vectors, as the steps that engines/native/formulas.py derives from its trace.
#pragma once
#include <limits>

#include "functions.h"
#include "polynomials.h"

// A step applies a function to Σ coefficient · a · b, where a and b are slots. The slots are 1, the components of each
// spin, the numbers of the row, those of all rows, and then the steps.
class Formula {
 public:
  TermRows term;
  Real steepness = 0;  // about the field on a spin from a row of weight 1

  Formula(const Arguments& arguments, int sites, int components)
      : term(arguments, sites), components(components), parameters(arguments.numbers("parameters")) {
    const Indices steps = arguments.indices("steps"), operands = arguments.indices("operands");
    const Numbers numbers = arguments.numbers("numbers"), coefficients = arguments.numbers("coefficients");
    if (!term.roles.empty()) steepness = arguments.number("steepness");
    const int width = term.rows.columns, of_spins = components * width;
    first_step = 1 + parameters.shaped(term.rows.rows, parameters.columns).columns + numbers.rows;
    steps.shaped(steps.rows, 4).below(FUNCTIONS, 0, 1).below(operands.rows + 1, 1, 2);
    steps.below(of_spins + first_step + steps.rows, 2);
    operands.shaped(coefficients.shaped(operands.rows, 1).rows, 2).below(of_spins + first_step + steps.rows);
    numbers.shaped(numbers.rows, 1), require(steps.rows > 0, "an empty formula");

    values.resize(2 * (first_step + steps.rows)), bases.resize(1 + width);
    fill(0, 1);
    for (int i = 0; i < numbers.rows; i++) fill(first_step - numbers.rows + i, numbers.data[i]);
    const auto place_of = [&](int slot) -> Place {
      if (slot == 0 || slot > of_spins) return {0, std::max(slot - of_spins, 0)};
      return {1 + (slot - 1) / components, (slot - 1) % components};
    };
    for (int step = 0, i = 0; step < steps.rows; step++) {
      for (; i < steps[step][1]; i++) {
        const Product next{place_of(operands[i][0]), place_of(operands[i][1]), coefficients.data[i], 1, GOES_ON};
        if (!program.empty() && program.back().leads_to(next)) program.back().length++;
        else program.push_back(next);
      }
      if (program.empty() || program.back().then != GOES_ON) program.push_back({{}, {}, 0, 1, GOES_ON});
      program.back().then = step + 1 < steps.rows ? steps[step][0] : ENDS;
      choices.push_back({place_of(steps[step][2]), place_of(steps[step][3])});
    }
  }

  // Sweeps take the shortcut if there is one. Multiplying out rounds more than what was written, as in a penalty
  // K (1 - s · t)², so it is only for terms that are small enough at this β.
  void seek_shortcut(Real beta) {
    constexpr double MOST_ROUNDING = 2e-5;  // of β times a row's energy
    const std::optional<Polynomial> polynomial = multiplied_out();
    Real weight = 0;
    for (int64_t row = 0; row < term.weights.rows; row++) weight = std::max(weight, std::abs(term.weights.data[row]));
    if (polynomial && polynomial->size * weight * beta * std::numeric_limits<Real>::epsilon() < MOST_ROUNDING)
      shortcut.emplace(*polynomial, term.rows.columns == 2);
  }

  // Adds the energy of the rows that hold a site, for each of one or two spins that it could have.
  // N is the number of components, or 0 if that is not known when compiling.
  template <int Count, int N>
  __attribute__((noinline)) void add_around(const Wide* variables, int site, const Wide* const* own, Wide* energies) {
    if (!shortcut) return add_interpreted<Count>(variables, site, own, energies);
    for (int i = 0; i < Count; i++)
      shortcut->add_around(term, variables, N ? N : components, site, own[i], energies[i]);
  }

  template <int Count> void add_interpreted(const Wide* variables, int site, const Wide* const* own, Wide* energies) {
    Wide sums[Count];
    for (int i = 0; i < Count; i++) EACH_QUARTER(q) sums[i][q] = energies[i][q];
    for (const auto& [links, arguments] : term.roles)
      for (const int32_t *link = links.begin(site), *end = links.end(site); link < end; link += links.table.columns)
        add_row<Count>(link[0], sums, [&, columns = arguments.data](int spin, int i) INLINED {
          return columns[spin] ? variables + components * link[columns[spin]] : own[i];
        });
    for (int i = 0; i < Count; i++) EACH_QUARTER(q) energies[i][q] = sums[i][q];
  }

  Wide total(const Wide* variables, int64_t first, int64_t end) {
    Wide sum{};
    for (int64_t row = first; row < end; row++)
      add_row<1>(row, &sum, [&](int spin, int) INLINED { return variables + components * term.rows[row][spin]; });
    return sum;
  }

 private:
  enum Function {
    SAME,
    SELECT,
    POSITIVE,
    NOT_NEGATIVE,
    ZERO,
    RECIPROCAL,
    ROOT,
    NEAREST,
    FLOOR,
    EXP,
    EXPM1,
    LOG,
    LOG1P,
    SIN,
    ATAN,
    FUNCTIONS,
    GOES_ON,
    ENDS
  };
  struct Place {
    int base, offset;  // the base 0 is `values`, and the others are the spins
  };
  // The dot product of the slots from a and b on.
  struct Product {
    Place a, b;
    Real coefficient;
    int length, then;

    bool leads_to(const Product& next) const {
      return then == GOES_ON && coefficient == next.coefficient && a.base == next.a.base && b.base == next.b.base &&
             a.offset + length == next.a.offset && b.offset + length == next.b.offset;
    }
  };
  struct Choice {
    Place condition, otherwise;
  };
  struct Base {
    const Wide* of[2];
  };
  int components, first_step;
  Numbers parameters;
  std::vector<Product> program;
  std::vector<Choice> choices;  // of each step
  std::vector<Wide> values;     // a half for each of two evaluations
  std::vector<Base> bases;
  std::optional<PolynomialTerm> shortcut;

  std::optional<Polynomial> multiplied_out() const {
    if (parameters.columns || term.rows.columns > 2) return {};
    std::vector<Polynomial> slots;
    for (int slot = 0; slot < first_step; slot++) slots.push_back(Polynomial::constant(values[slot][0][0]));
    const auto at = [&](Place place, int shift) -> std::optional<Polynomial> {
      if (place.base)
        return term.rows.columns == 1 ? std::optional(Polynomial::variable(place.offset + shift)) : std::nullopt;
      return size_t(place.offset + shift) < slots.size() ? std::optional(slots[place.offset + shift]) : std::nullopt;
    };
    Polynomial sum;
    for (const Product& product : program) {
      if (product.a.base * product.b.base == 2 && product.length == components) {  // s · t
        if (!sum.add(product.coefficient, Polynomial::variable(0), slots[0])) return {};
      } else
        for (int i = 0; i < product.length; i++) {
          const auto a = at(product.a, i), b = at(product.b, i);
          if (!a || !b || !sum.add(product.coefficient, *a, *b)) return {};
        }
      if (product.then == SAME) slots.push_back(std::exchange(sum, {}));
      else if (product.then != GOES_ON && product.then != ENDS) return {};
    }
    return sum;
  }

  INLINE void fill(int slot, Real value) {
    EACH_QUARTER(q) values[slot][q] = values[values.size() / 2 + slot][q] = Reals{} + value;
  }

  __attribute__((noinline)) void apply(int function, int step, int evaluation) {
    Wide& x = values[evaluation * values.size() / 2 + step];
    const auto at = [&](Place place) INLINED { return bases[place.base].of[evaluation] + place.offset; };
    const auto to_each = [&](auto of) INLINED { EACH_QUARTER(q) x[q] = of(x[q]); };
    switch (function) {
      case SELECT: {
        const Wide &condition = *at(choices[step - first_step].condition),
                   &otherwise = *at(choices[step - first_step].otherwise);
        EACH_QUARTER(q) x[q] = condition[q] != 0 ? x[q] : otherwise[q];
        return;
      }
      case POSITIVE:
        return to_each([](Reals x) INLINED { return x > 0 ? Reals{} + 1 : Reals{}; });
      case NOT_NEGATIVE:
        return to_each([](Reals x) INLINED { return x >= 0 ? Reals{} + 1 : Reals{}; });
      case ZERO:
        return to_each([](Reals x) INLINED { return x == 0 ? Reals{} + 1 : Reals{}; });
      case RECIPROCAL:
        return to_each(reciprocal);
      case ROOT:
        return to_each(square_root);
      case NEAREST:
        return to_each(rounded_to_even);
      case FLOOR:
        return to_each(rounded_down);
      case EXP:
        return to_each(exponential);
      case EXPM1:
        return to_each(exponential_less_one);
      case LOG:
        return to_each(logarithm);
      case LOG1P:
        return to_each(logarithm_of_one_plus);
      case SIN:
        return to_each(sine);
      case ATAN:
        return to_each(arc_tangent);
    }
  }

  // The last step has no function, and is the energy.
  template <int Count, class SpinOf> INLINE void add_row(int64_t row, Wide* energies, SpinOf spin_of) {
    Base* const base = bases.data();
    Wide *results[2] = {values.data(), values.data() + values.size() / 2}, sums[Count] = {};
    base[0] = {{results[0], results[1]}};
    for (int spin = 0; spin < term.rows.columns; spin++)
      base[1 + spin] = {{spin_of(spin, 0), spin_of(spin, Count - 1)}};
    for (int i = 0; i < parameters.columns; i++) fill(1 + i, parameters[row][i]);
    int step = first_step;
    for (const Product* product = program.data();; product++) {
#pragma GCC unroll 2
      for (int i = 0; i < Count; i++) {
        const Wide *a = base[product->a.base].of[i] + product->a.offset,
                   *b = base[product->b.base].of[i] + product->b.offset;
        Wide dot;
        EACH_QUARTER(q) dot[q] = a[0][q] * b[0][q];
        for (int c = 1; c < product->length; c++) EACH_QUARTER(q) dot[q] += a[c][q] * b[c][q];
        EACH_QUARTER(q) sums[i][q] += product->coefficient * dot[q];
      }
      if (product->then == GOES_ON) continue;
      if (product->then == ENDS) break;
#pragma GCC unroll 2
      for (int i = 0; i < Count; i++) EACH_QUARTER(q) results[i][step][q] = sums[i][q];
      if (__builtin_expect(product->then != SAME, 0))
        for (int i = 0; i < Count; i++) apply(product->then, step, i);
#pragma GCC unroll 2
      for (int i = 0; i < Count; i++) EACH_QUARTER(q) sums[i][q] = Reals{};
      step++;
    }
#pragma GCC unroll 2
    for (int i = 0; i < Count; i++) EACH_QUARTER(q) energies[i][q] += term.weight(row) * sums[i][q];
  }
};
