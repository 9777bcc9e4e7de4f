// A term that is a matrix, as `Features` in models/terms.py describes it. The fields on a block of sites are one matrix
// product, which is then corrected for the changes at the block's earlier sites.
#pragma once
#include "tables.h"

class DenseTerm {
 public:
  static constexpr int BLOCK = 12;  // sites, unless one move has more
  static constexpr int MOST_FEATURES = 32;

 private:
  Numbers matrix, metric;
  int sites, inner, outer;  // the values of the indices a and c

 public:
  const int features;

  DenseTerm(const Arguments& arguments, int sites)
      : matrix(arguments.numbers("matrix")),
        metric(arguments.numbers("metric")),
        sites(sites),
        inner(std::min<int64_t>(matrix.rows / sites, MOST_FEATURES + 1)),
        outer(std::min<int64_t>(metric.rows, MOST_FEATURES + 1)),
        features(inner * outer) {
    matrix.shaped(int64_t(inner) * sites, int64_t(inner) * sites), metric.shaped(outer, outer);
    require(features > 0 && features <= MOST_FEATURES, "too many features");
  }

  // `values` has the features of every site. Only the sites below `end` contribute.
  void begin_block(const Wide* values, const int32_t* block_sites, int count, int end = INT32_MAX) {
    block.assign(block_sites, block_sites + count);
    const int rows = count * inner;
    at_first.assign((rows + ROWS) * outer, Wide{}), changes.assign(count * features, Wide{});
    const int64_t columns = int64_t(std::min(end, sites)) * inner;
    for (int64_t first = 0; first < columns; first += CACHED_COLUMNS)
      for (int c = 0; c < outer; c++)
        for (int row = 0; row < rows; row += ROWS) {
          const Real* entries[ROWS];
          for (int i = 0; i < ROWS; i++) entries[i] = row_of(std::min(row + i, rows - 1)) + first;
          multiply(entries, values + first * outer + c, std::min(CACHED_COLUMNS, columns - first),
                   &at_first[row * outer + c]);
        }
  }

  // The derivative of the energy by each feature of the block's site in this place.
  INLINE void gradient_at(int place, Wide* gradient) const {
    for (int feature = 0; feature < features; feature++) gradient[feature] = Wide{};
    for (int a = 0; a < inner; a++)
      for (int d = 0; d < outer; d++) {
        const Real* const row = matrix[int64_t(block[place]) * inner + a];
        Wide sum = at_first[(place * inner + a) * outer + d];
        for (int earlier = 0; earlier < place; earlier++)
          for (int b = 0; b < inner; b++)
            EACH_QUARTER(q) sum[q] += row[block[earlier] * inner + b] * changes[earlier * features + b * outer + d][q];
        for (int c = 0; c < outer; c++) EACH_QUARTER(q) gradient[a * outer + c][q] += metric[c][d] * sum[q];
      }
  }
  INLINE Wide* change_at(int place) { return &changes[place * features]; }

  // Hands `add` the energy in short sums. Each pair counts at its later site, which halves the product.
  template <class Add> void add_up(const Wide* values, Add add) {
    in_blocks(values, true, [&](int first, int count) {
      Wide sum{}, gradient[MOST_FEATURES];
      std::copy_n(values + first * features, count * features, changes.begin());
      for (int place = 0; place < count; place++) {
        gradient_at(place, gradient);
        for (int f = 0; f < features; f++) EACH_QUARTER(q) sum[q] += change_at(place)[f][q] * gradient[f][q];
      }
      add(sum);
    });
  }

  void all_gradients(const Wide* values, Wide* gradients) {
    in_blocks(values, false, [&](int first, int count) {
      for (int place = 0; place < count; place++) gradient_at(place, gradients + (first + place) * features);
    });
  }

  // For spins with one feature.
  const Real* couplings_of(int site) const { return matrix[site]; }
  Real scale() const { return metric[0][0]; }

 private:
  static constexpr int ROWS = LANES == 16 ? 6 : 3;                 // whose sums fill three quarters of the registers
  static constexpr int64_t CACHED_COLUMNS = 24576 / sizeof(Wide);  // whose values stay in the first cache
  std::vector<int32_t> block;
  std::vector<Wide> at_first, changes;

  const Real* row_of(int row) const { return matrix[int64_t(block[row / inner]) * inner + row % inner]; }

  template <class Use> void in_blocks(const Wide* values, bool only_earlier_sites, Use use) {
    for (int first = 0; first < sites; first += BLOCK) {
      int32_t in_order[BLOCK];
      for (int place = 0; place < BLOCK; place++) in_order[place] = first + place;
      begin_block(values, in_order, std::min(BLOCK, sites - first), only_earlier_sites ? first : sites);
      use(first, std::min(BLOCK, sites - first));
    }
  }

  __attribute__((noinline)) void multiply(const Real* const* entries, const Wide* values, int64_t count,
                                          Wide* result) const {
    Wide sums[ROWS] = {};
    const Real* rows[ROWS];
    std::copy_n(entries, ROWS, rows);
    for (int64_t column = 0; column < count; column++, values += outer)
#pragma GCC unroll 6
      for (int i = 0; i < ROWS; i++) EACH_QUARTER(q) sums[i][q] += rows[i][column] * (*values)[q];
#pragma GCC unroll 6
    for (int i = 0; i < ROWS; i++) EACH_QUARTER(q) result[i * outer][q] += sums[i][q];
  }
};

// The sites that a sweep in a fixed order visits from this place on, as a block. Gives their number.
template <class Step> INLINE int block_from(const Step& step, int place, int32_t* sites) {
  const int count = std::min(DenseTerm::BLOCK, step.sites - place);
  for (int i = 0; i < count; i++) sites[i] = step.in_order(place + i, step.sites);
  return count;
}
