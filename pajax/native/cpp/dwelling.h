// Adds one more visit of a step to its records, as `with_visit` in annealing/dwelling.py does.
#pragma once
#include "summaries.h"

// Takes one column's sums of powers to another centre and scale.
struct Conversion {
  double ratio, offset;

  void add(const Real* sums, double count, int order, double weight, double* result) const {
    double powers[MOST_ORDER + 1] = {count}, scaled = 1;
    for (int p = 1; p <= order; p++) powers[p] = sums[p - 1] * (scaled *= ratio);
    // Each pass builds one more row of Pascal's triangle.
    for (int pass = 1; pass <= order; pass++)
      for (int p = order; p >= pass; p--) powers[p] += offset * powers[p - 1];
    for (int p = 1; p <= order; p++) result[p - 1] += weight * powers[p];
  }
};

// Its scale, or 0 where all replicas agree.
inline Real spread_of(const BlockSums& moments, int64_t column) {
  for (int64_t block = 0; block < moments.blocks && moments.order > 1; block++)
    if (moments.sums[block][column * moments.order + 1] > 0) return moments.scale[column];
  return 0;
}

// Each bin of either histogram goes as a whole into the new bin of its mean energy.
inline void merge_histograms(const Arguments& arguments, const BlockSums* moments, const Conversion* conversions) {
  const BinSums parts[2] = {{arguments.part("total.histogram"), moments[0]},
                            {arguments.part("new.histogram"), moments[1]}};
  BinSums merged(arguments.part("out.histogram"), moments[0]);
  const int64_t columns = moments->columns, order = moments->order, at = arguments.count("energy", 0, columns - 1);
  std::vector<Real> energies;
  for (int side = 0; side < 2; side++) {
    const BinSums& part = parts[side];
    part.sample.shaped(merged.sample.rows, columns);
    for (int64_t bin = 0; bin < part.bins; bin++)
      if (part.counts[bin] > 0) {
        const Real deviation = moments[side].scale[at] * part.sums[bin][at * order] / part.counts[bin];
        energies.push_back(part.resolved ? part.lowest + bin * part.width : moments[side].centre[at] + deviation);
      }
  }
  const std::vector<int32_t> bin_of = merged.laid_over(energies.data(), energies.size());
  merged.resolved &= parts[0].resolved && parts[1].resolved;
  std::vector<double> sums(merged.bins * columns * order);
  for (int side = 0, group = 0; side < 2; side++)
    for (int64_t bin = 0; bin < parts[side].bins; bin++)
      if (const int32_t count = parts[side].counts[bin]; count > 0) {
        const int64_t into = bin_of[group++];
        merged.counts[into] += u32(count);
        for (int64_t column = 0; column < columns; column++)
          conversions[2 * column + side].add(parts[side].sums[bin] + column * order, count, order, 1,
                                             &sums[(into * columns + column) * order]);
      }
  std::copy(sums.begin(), sums.end(), merged.sums.data);

  const int64_t dwell = arguments.count("dwell", 1, INT32_MAX), number = arguments.count("number", 1, INT32_MAX);
  for (int64_t i = 0; i < merged.sample.rows; i++)
    std::copy_n(parts[dwell - 1 - i % dwell == number].sample[i], columns, merged.sample[i]);
  std::copy_n(parts[1].sample_blocks, merged.sample.rows, merged.sample_blocks);
}

inline void with_visit(const Arguments& arguments) {
  const int number = arguments.count("number", 0, INT32_MAX);
  if (!number) {
    const auto from = arguments.members("new"), to = arguments.members("out");
    for (size_t i = 0; i < to.size(); i++) {
      require(from.size() == to.size() && from[i].bytes() == to[i].bytes(), "records of different shapes");
      std::copy_n(from[i].data, to[i].bytes(), to[i].data);
    }
    return;
  }
  const BlockSums parts[2] = {BlockSums(arguments.part("total.moments")), BlockSums(arguments.part("new.moments"))};
  const BlockSums merged(arguments.part("out.moments"));
  for (const BlockSums& part : parts) {
    part.sums.shaped(merged.blocks, merged.sums.columns);
    require(part.columns == merged.columns, "records of different shapes");
  }
  std::copy_n(parts[0].counts, merged.blocks, merged.counts);
  std::vector<Conversion> conversions(2 * merged.columns);
  for (int64_t column = 0, order = merged.order; column < merged.columns; column++) {
    const Real centre = merged.centre[column] = parts[0].centre[column];
    const Real spreads[2] = {spread_of(parts[0], column), spread_of(parts[1], column)};
    const Real span = std::max(std::abs(parts[1].centre[column] - centre), std::max(spreads[0], spreads[1]));
    const double scale = merged.scale[column] = span > 0 ? span : 1;
    for (int side = 0; side < 2; side++)
      conversions[2 * column + side] = {spreads[side] / scale, (parts[side].centre[column] - centre) / scale};
    for (int64_t block = 0; block < merged.blocks; block++) {
      double mean[MOST_ORDER];
      std::fill_n(mean, order, 0);
      for (int side = 0; side < 2; side++)
        conversions[2 * column + side].add(parts[side].sums[block] + column * order, parts[side].counts[block], order,
                                           (side ? 1. : number) / (number + 1.), mean);
      std::copy_n(mean, order, merged.sums[block] + column * order);
    }
  }
  if (arguments.has_part("out.histogram")) merge_histograms(arguments, parts, conversions.data());
}
