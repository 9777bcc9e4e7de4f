// A shortcut for the formulas of most real terms: a polynomial in s · t, or in the components of one spin.
#pragma once
#include <map>
#include <optional>

#include "tables.h"

// A coefficient for each product of variables, whose numbers are sorted.
struct Polynomial {
  static constexpr size_t MOST_DEGREE = 8, MOST_MONOMIALS = 24;  // beyond which the interpreter is as fast
  std::map<std::vector<int>, double> monomials;
  double size = 0;  // a bound on all that was added up for it, and so on its rounding

  static Polynomial constant(double value) { return {{{{}, value}}, std::abs(value)}; }
  static Polynomial variable(int number) { return {{{{number}, 1}}, 1}; }

  // Adds coefficient · a · b, and says whether it is still small.
  bool add(double coefficient, const Polynomial& a, const Polynomial& b) {
    size += std::abs(coefficient) * a.size * b.size;
    for (const auto& [ours, first] : a.monomials)
      for (const auto& [theirs, second] : b.monomials) {
        std::vector<int> both(ours.size() + theirs.size());
        if (both.size() > MOST_DEGREE) return false;
        std::merge(ours.begin(), ours.end(), theirs.begin(), theirs.end(), both.begin());
        monomials[both] += coefficient * first * second;
      }
    return monomials.size() <= MOST_MONOMIALS;
  }
};

// Of a term on one site, or on two, where its only variable is s · t. Constants cancel in a move, and are left out.
class PolynomialTerm {
 public:
  PolynomialTerm(const Polynomial& polynomial, bool of_pairs) : of_pairs(of_pairs) {
    for (const auto& [factors, coefficient] : polynomial.monomials) {
      if (factors.empty() || !coefficient) continue;
      degree = std::max<int>(degree, factors.size()), by_power[factors.size()] = coefficient;
      monomials.push_back({Real(coefficient), int(factors.size()), {}});
      std::copy(factors.begin(), factors.end(), monomials.back().factors);
    }
  }

  // As `Formula::add_around`, for one spin that the site could have.
  INLINE void add_around(const TermRows& term, const Wide* variables, int components, int site, const Wide* own,
                         Wide& energy) const {
    Wide sum = energy;
    for (const auto& [links, arguments] : term.roles)
      for (const int32_t *link = links.begin(site), *end = links.end(site); link < end; link += links.table.columns) {
        const auto spin = [&, columns = arguments.data](int i)
                              INLINED { return columns[i] ? variables + components * link[columns[i]] : own; };
        if (of_pairs) add_pair(spin(0), spin(1), components, term.weight(link[0]), sum);
        else add_site(own, term.weight(link[0]), sum);
      }
    energy = sum;
  }

 private:
  struct Monomial {
    Real coefficient;
    int degree, factors[Polynomial::MOST_DEGREE];
  };
  bool of_pairs;
  int degree = 1;
  Real by_power[Polynomial::MOST_DEGREE + 1] = {};
  std::vector<Monomial> monomials;

  INLINE void add_pair(const Wide* s, const Wide* t, int components, Real weight, Wide& sum) const {
    Wide dot, horner;
    EACH_QUARTER(q) dot[q] = s[0][q] * t[0][q], horner[q] = Reals{} + by_power[degree];
    for (int c = 1; c < components; c++) EACH_QUARTER(q) dot[q] += s[c][q] * t[c][q];
    for (int power = degree - 1; power > 0; power--) EACH_QUARTER(q) horner[q] = horner[q] * dot[q] + by_power[power];
    EACH_QUARTER(q) sum[q] += weight * dot[q] * horner[q];
  }
  INLINE void add_site(const Wide* s, Real weight, Wide& sum) const {
    for (const Monomial& monomial : monomials) {
      Wide product = s[monomial.factors[0]];
      for (int i = 1; i < monomial.degree; i++) EACH_QUARTER(q) product[q] *= s[monomial.factors[i]][q];
      EACH_QUARTER(q) sum[q] += weight * monomial.coefficient * product[q];
    }
  }
};
